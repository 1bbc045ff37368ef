"""Short Python scripts that give a result again."""

from magloc_core.files.datasets.writing import part_text
from magloc_core.files.formats.experiment_file import experiment_text
from magloc_core.model.basics import InputError
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import Measurements, Sweep

_MOST_ROWS_INLINE = 5000
_IMPORT = "import magloc_core as ml\n\n"


def _literal(text: str) -> str:
    return '"""\n' + text.replace("\\", "\\\\").replace('"""', '\\"\\"\\"') + '"""'


def _opening(experiment: Experiment) -> str:
    text = _literal(experiment_text(experiment, brief=True))
    return f"{_IMPORT}experiment = ml.parse_experiment({text})\n"


def locate_script(
    experiment: Experiment, measurements: Measurements | None, session_path: str | None = None
) -> str:
    """Without measurements it simulates them. Large data are read from the saved session."""
    ending = "result = ml.locate(experiment, measurements)\nprint(result)\n"
    if measurements is None:
        return _opening(experiment) + "measurements = ml.simulate(experiment)\n" + ending
    parts = [part for part in measurements.parts if not isinstance(part, Sweep) or part.enabled]
    if sum(map(len, parts)) <= _MOST_ROWS_INLINE:
        tables = "".join(f"{_literal(part_text(part))},\n" for part in parts)
        return (
            f"{_opening(experiment.without_truth())}tables = [\n{tables}]\n"
            "measurements = ml.Measurements(tuple(ml.parse_measurements(t).parts[0] for t in "
            "tables))\n" + ending
        )
    if session_path is None:
        raise InputError(
            f"more than {_MOST_ROWS_INLINE:,} rows do not fit in a script; "
            "save the session, and the script will read them from it"
        )
    return (
        f"{_IMPORT}session = ml.load_session({session_path!r})\n"
        "experiment, measurements = session.experiment, session.measurements\n" + ending
    )


def scan_script(experiment: Experiment) -> str:
    return _opening(experiment) + "result = ml.scan(experiment)\nprint(result)\n"
