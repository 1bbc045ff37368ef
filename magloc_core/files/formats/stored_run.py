"""A run inside a session. Its requests and results lie there as in an exchange folder."""

import json
from collections.abc import Callable

from magloc_core.campaign import RunRecord, Status
from magloc_core.files.formats.experiment_file import experiment_text, parse_experiment
from magloc_core.model.basics import naming
from magloc_core.model.requests import checked_request

RUN_FILE, _EXPERIMENT = "run/run.json", "run/experiment.toml"


def _names(number: int) -> tuple[str, str]:
    return f"run/requests/{number:04}.json", f"run/results/{number:04}.json"


def run_files(run: RunRecord) -> dict[str, str]:
    facts = {"lab_folder": run.folder, "steps": len(run.texts), "status": run.status.to_dict()}
    files = {RUN_FILE: json.dumps(facts, indent=2), _EXPERIMENT: experiment_text(run.experiment)}
    for number, texts in enumerate(run.texts, 1):
        files |= zip(_names(number), texts, strict=True)
    return files


def run_of(text_of: Callable[[str], str]) -> RunRecord:
    facts, texts = json.loads(text_of(RUN_FILE)), []
    with naming(_EXPERIMENT):
        experiment = parse_experiment(text_of(_EXPERIMENT))
    for number in range(1, int(facts["steps"]) + 1):
        request, result = map(text_of, names := _names(number))
        json.loads(result)
        with naming(names[0]):
            checked_request(content := json.loads(request), int(content["number"]))
        texts.append((request, result))
    status = Status.from_dict(facts["status"])
    return RunRecord(experiment, str(facts["lab_folder"]), tuple(texts), status)
