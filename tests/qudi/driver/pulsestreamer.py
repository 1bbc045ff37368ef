"""Stands in for the makers' driver under qudi's own Pulse Streamer class. It opens no socket."""

from types import SimpleNamespace

TriggerStart = SimpleNamespace(SOFTWARE=1)


def OutputState(digital, first_V, second_V):
    return digital


class Sequence:
    def __init__(self):
        self.digital = {}

    def setDigital(self, output, runs):
        self.digital[output] = [(int(ns), int(level)) for ns, level in runs]


class PulseStreamer:
    playing = None  # the outputs' run lengths

    def __init__(self, address):
        self.createSequence = Sequence

    def stream(self, sequence):
        PulseStreamer.playing = sequence.digital

    def constant(self, _=None):
        PulseStreamer.playing = None

    reset = constant

    def startNow(self):
        assert self.playing is not None
