"""The sensor file: a calibration's outcome, in TOML."""

from magloc_core.files.disk import PathLike, decode, read_bytes, write_atomically
from magloc_core.files.formats.toml import SENSOR_MARK, parse_toml, toml_text
from magloc_core.model.basics import InputError, naming
from magloc_core.model.calibration import CalibratedSensor

FORMAT = 1
_LIMIT_BYTES = 1_000_000
_HEADING = (
    "# A calibrated MagLoc sensor. The covariance is in nm and radians, with a row for each name\n"
    "# in `uncertain`.\n"
)


def sensor_text(sensor: CalibratedSensor) -> str:
    return f"{_HEADING}{SENSOR_MARK} = {FORMAT}\n{toml_text(sensor.to_dict())}"


def save_sensor(sensor: CalibratedSensor, path: PathLike) -> None:
    """Write a calibrated sensor as TOML.

    Args:
        sensor: What `calibrate(...).sensor()` or `load_sensor` gives.
        path: The file.

    Example:
        bench = ml.load_experiment("tutorial/bench.toml")
        oil = ml.read_measurements("tutorial/oil.json")
        sensor = ml.calibrate(ml.under_oil(bench), oil).sensor()
        ml.save_sensor(sensor, "sensor.toml")
    """
    write_atomically(path, sensor_text(sensor))


def is_sensor_file(path: PathLike) -> bool:
    try:
        return SENSOR_MARK in parse_toml(decode(read_bytes(path, _LIMIT_BYTES)))
    except InputError:
        return False


def load_sensor(path: PathLike) -> CalibratedSensor:
    """The calibrated sensor that `save_sensor` wrote.

    Args:
        path: The file.

    Example:
        bench = ml.load_experiment("tutorial/bench.toml")
        oil = ml.read_measurements("tutorial/oil.json")
        sensor = ml.calibrate(ml.under_oil(bench), oil).sensor()
        ml.save_sensor(sensor, "sensor.toml")
        sensor = ml.load_sensor("sensor.toml")
    """
    with naming(path):
        content = parse_toml(decode(read_bytes(path, _LIMIT_BYTES)))
        if (version := content.pop(SENSOR_MARK, None)) is None:
            raise InputError(f"is not a sensor file, which starts with {SENSOR_MARK} = {FORMAT}")
        if version != FORMAT:
            raise InputError(f"{SENSOR_MARK}: is {version!r}, but this MagLoc reads {FORMAT}")
        return CalibratedSensor.from_dict(content)
