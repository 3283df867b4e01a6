import re
from pathlib import Path
from typing import get_args

import pytest

from torchfej.app.config.jobs import RestoreJob, StudyJob
from torchfej.app.config.loading import alternatives, load_config
from torchfej.app.config.section import Section
from torchfej.app.config.training import Training
from torchfej.app.dispatch import Job

ROOT = Path(__file__).parents[3]
FIXTURES = sorted((ROOT / "tests/fixtures").glob("config-v1*.yaml"))


def keys_of_schema(annotation):
    for option in alternatives(annotation):
        if isinstance(option, type) and issubclass(option, Section):
            for key, field in option.model_fields.items():
                yield option.__name__, key
                yield from keys_of_schema(field.annotation)
        else:
            for argument in get_args(option):
                yield from keys_of_schema(argument)


def keys_given(value):
    if isinstance(value, Section):
        for key in value.model_fields_set:
            yield type(value).__name__, key
            yield from keys_given(getattr(value, key))
    elif isinstance(value, tuple | list):
        for item in value:
            yield from keys_given(item)


def test_the_version_1_fixtures_open_and_use_every_key():
    jobs = [load_config(path, Training if "training" in path.name else Job) for path in FIXTURES]
    unused = set(keys_of_schema(Job | Training)) - set(keys_given(tuple(jobs)))
    assert unused == {("DeblurJob", blur) for blur in ("gaussian", "motion", "disk")}


def test_the_manual_names_every_key():
    manual = (ROOT / "docs/configs.md").read_text()
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", manual))))
    assert {key for _, key in keys_of_schema(RestoreJob | StudyJob)} <= words


@pytest.mark.parametrize(
    "name",
    [
        "image",
        "image-paper",
        "signal",
        "study-image",
        "study-signal",
    ],
)
def test_shipped_configs_open_and_find_their_data(name):
    assert load_config(ROOT / f"configs/{name}.yaml", Job).truth.is_file()


def test_so_do_those_for_deblurring_and_training():
    assert load_config(ROOT / "configs/deblur.yaml", Job).inputs[0].is_file()
    stages = load_config(ROOT / "configs/train-prior.yaml", Training).stages
    assert [stage.prior for stage in stages][-1] == "large"


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"sets": "{kind: box, low: 2, high: 1}"}, "the box is empty"),
        ({"sets": "{kind: total_flux, total: Truth}"}, "total_flux asks for the truth"),
        ({"sets": "{kind: slabs, observations: 2}"}, "names observation 2"),
        ({"sets": "{kind: slabs, operator: {kind: differences}}"}, "Add half_width"),
        ({"sets": "{kind: residual_ball, radius: 1, confidence: 0.9}"}, "not both"),
        ({"sets": "{kind: known_pixels, mask: m.png}"}, "both values and mask"),
        ({"sets": "{knid: box}"}, "unknown key 'knid' in sets. Did you mean 'kind'"),
        ({"sets": "{kind: bx}"}, "Did you mean 'box'"),
        ({"sets": "[]"}, "at least 1 item"),
        ({"observations": "{noise: {sigma: 1}}"}, "an observation has no files"),
        ({"observations": "{files: a.png, count: 2}"}, "count is for simulated"),
        ({"observations": "{files: a.png, operator: {kind: mask, keep: 0.5}}"}, "random"),
        ({"observations": "{files: a.png, operator: {kind: blur}}"}, "exactly one of"),
        ({"observations": "{files: a.png, noise: {uniform: [2, 1]}}"}, "low below high"),
        ({"observations": "{files: a.png, noise: {uniform: 2}}"}, "needs more values"),
        ({"observations": "{count: 1000000000}"}, "count is '1000000000'.* 10000"),
        ({"truth": "a.png", "observations": "[&a {count: 9000}, *a]"}, "adds up to 18,000"),
        (
            {"truth": "a.png", "observations": "{count: 9000}", "sets": [{"kind": "slabs"}] * 12},
            "108,000 sets",
        ),
        ({"overrun": 10**9}, "overrun is"),
        ({"solver": "{method: extrapolated, block_size: 1000000000}"}, "block_size is"),
        ({"job": "study", "runs": 10**9}, "runs is"),
        ({"job": "study", "blocks": "{block_size: 1, iterations: 1000000000}"}, "iterations is"),
        ({"solver": "{block_size: 2}"}, "Add 'method: extrapolated'"),
        ({"solver": "{relaxation: 2}"}, "less than 2"),
        ({"solver": "{relaxation: [1.5, 2.3]}"}, "needs a single value, or .* such as uniform"),
        ({"solver": "{relaxation: {uniform: [1, 2], choice: [1]}}"}, "exactly one of"),
        ({"solver": "{method: extrapolated, probabilities: [1, 1]}"}, "one for each set"),
    ],
)
def test_settings_that_make_no_sense_are_refused(tmp_path, changes, expected):
    lines = {"version": 1, "observations": "{files: a.png}", "sets": "{kind: box, low: 0}"}
    path = tmp_path / "job.yaml"
    path.write_text("\n".join(f"{key}: {value}" for key, value in (lines | changes).items()))
    with pytest.raises(ValueError, match=expected):
        load_config(path, Job)
