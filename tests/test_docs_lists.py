"""The manual's lists say what the code does."""

import ast
import dataclasses
import inspect
import json
import re
from pathlib import Path

import pytest
import torch
import yaml

import malgpro
from malgpro.analysis.gap import Gap
from malgpro.optimise.constraints import Constraints
from malgpro.sde.schemes import SCHEMES
from malgpro.training import loop
from malgpro.training.errors import Errors
from malgpro.training.result import Record

ROOT = Path(__file__).parents[1]
PACKAGE, CONFIGS = ROOT / "malgpro", ROOT / "configs"
# Users do not call these, or their keywords have a table.
WITHOUT_A_SIGNATURE = {
    "Callback",
    "ConstraintSet",
    "Solver",
    "Evaluation",
    "Paths",
    "Result",
    "Run",
    "Trainer",
    "TimeSeries",
}


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")


def code(text):
    return re.findall(r"`([^`\n]+)`", text)


def table(name, heading):
    """The cells of each row, of the table whose header starts with `heading`."""
    (body,) = re.findall(rf"^\| {re.escape(heading)} \|.*\n\|[-|]+\n((?:\|.*\n)+)", page(name), re.MULTILINE)
    return [[cell.strip() for cell in row.split("|")[1:-1]] for row in body.splitlines()]


def listed(name, heading):
    """The names in a table's first column, without their arguments."""
    return {entry.split("(")[0] for row in table(name, heading) for entry in code(row[0])}


def signature(function):
    """As the manual writes it: with no annotations and no self, and with double quotes."""
    parameters = inspect.signature(function).parameters.values()
    plain = [parameter.replace(annotation=parameter.empty) for parameter in parameters if parameter.name != "self"]
    return function.__name__ + str(inspect.Signature(plain)).replace("'", '"')


def methods(kind):
    return {name: value for name, value in vars(kind).items() if inspect.isfunction(value) and name[0] != "_"}


def config(name):
    return yaml.safe_load((CONFIGS / f"{name}.yaml").read_text(encoding="utf-8"))


def choices(group):
    return {path.stem for path in (CONFIGS / group).glob("*.yaml")}


def test_the_site_and_the_readme_list_every_page_in_the_same_order():
    pages = {path.name for path in (ROOT / "docs").glob("*.md")}
    site = [name for name in re.findall(r": (\w+\.md)", (ROOT / "mkdocs.yml").read_text()) if name in pages]
    readme = re.findall(r"^\|.*\]\(docs/(\w+\.md)\) \|", (ROOT / "README.md").read_text("utf-8"), re.MULTILINE)
    assert site == readme and sorted(site) == sorted(pages)


@pytest.mark.parametrize("name", malgpro.__all__)
def test_a_public_name_stands_with_its_signature(name):
    item, spans = getattr(malgpro, name), code(page("api"))
    if name in WITHOUT_A_SIGNATURE or (inspect.isclass(item) and issubclass(item, Exception)):
        assert name in [span.split("(")[0] for span in spans]
    else:
        assert signature(item) in spans


def test_the_methods_stand_with_their_signatures():
    spans = {span.removeprefix("result.").removeprefix("Scenarios.") for span in code(page("api"))}
    kinds = malgpro.Problem, malgpro.Trainer, malgpro.Result, malgpro.Evaluation, malgpro.Callback
    public = [method for kind in kinds for method in methods(kind).values()]
    public += [malgpro.DiscreteProblem.transition, malgpro.DiscreteProblem.stage_cost, malgpro.Scenarios.windows]
    assert not set(map(signature, public)) - spans
    assert listed("api", "Method of `Problem`") == set(methods(malgpro.Problem))
    assert listed("api", "Argument") == set(inspect.signature(malgpro.Problem).parameters)


def test_the_keywords_of_the_trainer_and_their_defaults():
    defaults = {name: parameter.default for name, parameter in inspect.signature(malgpro.Trainer).parameters.items()}
    stated = {row[0].strip("`"): row[1].strip("`") for row in table("api", "Keyword of `Trainer`")}
    assert set(stated) == set(defaults) - {"solver"}
    for name, default in defaults.items():
        assert default is None or stated[name] == repr(default).replace("'", '"'), name
    keys = {name: default for name, default in defaults.items() if name not in ("solver", "seed", "callbacks")}
    assert config("trainer/default") | {"dtype": getattr(torch, config("trainer/default")["dtype"])} == keys


def test_the_keywords_of_a_time_series():
    assert listed("data", "Option") == set(inspect.signature(malgpro.TimeSeries).parameters) - {"values"}


def test_the_fields_of_a_result():
    assert listed("api", "Field of `Result`") == {field.name for field in dataclasses.fields(malgpro.Result)}
    assert set(code(dict(table("api", "Field of `Result`"))["`history`"])) == set(Record._fields)
    assert listed("trust", "Error") == listed("training", "Error") == set(Errors._fields)


def test_the_keys_of_result_json(tmp_path):
    malgpro.solve(malgpro.problems.BlackScholes(), dt=0.1).save(tmp_path)
    stored = json.loads((tmp_path / "result.json").read_text(encoding="utf-8"))
    assert set(stored) == listed("api", "Field of `Result`") - {"control", "history"} | {"format_version"}
    stored |= {"gap": dict.fromkeys(Gap._fields), "multipliers": dict.fromkeys(Constraints._fields)}  # Null here.
    stated = {key.strip("`"): set(code(text)) for key, text in table("formats", "Key of result.json")}
    assert set(stated) == {key for key, value in stored.items() if isinstance(value, dict)}
    for key in ("errors", "multipliers", "gap", "versions", "problem_settings"):
        assert stated[key] == set(stored[key]), key
    assert f"| `format_version` | Both | {stored['format_version']} |" in page("formats")


def test_the_statuses():
    source = "".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    assert listed("trust", "`result.status`") == set(re.findall(r'Verdict\(\s*"(\w+)"', source))


def test_the_solvers_optimisers_and_schemes():
    public = {name: getattr(malgpro, name) for name in malgpro.__all__}
    solvers = {name for name, item in public.items() if inspect.isclass(item) and issubclass(item, malgpro.Solver)}
    assert listed("api", "Solver") == solvers
    imported = {name: item for name, item in vars(loop).items() if inspect.isclass(item) and hasattr(item, "step")}
    assert listed("training", "Optimiser") == set(imported) - {"Optimiser", "Loop"}
    assert set(map(ast.literal_eval, listed("training", "`scheme`"))) == set(SCHEMES)


def test_the_built_in_problems():
    rows = table("configuration", "`problem=`")
    assert {row[0].strip("`") for row in rows} == choices("problem")
    assert {row[1].strip("`") for row in rows} == set(malgpro.problems.__all__)
    for name, kind, _, settings, others in rows:
        whole = config(f"problem/{name.strip('`')}")
        own = whole.get("problem", whole)
        assert own.pop("_target_") == f"malgpro.problems.{kind.strip('`')}"
        assert code(settings) == list(own), name
        overrides = [pair for entry in whole.get("defaults", []) if entry != "_self_" for pair in entry.items()]
        expected = [f"{group.removeprefix('override /')}={choice}" for group, choice in overrides]
        expected += [f"recommended.{key}={value}" for key, value in whole.get("recommended", {}).items()]
        assert code(others) == expected, name


def test_the_groups_and_their_settings():
    groups = {group.strip("`"): code(names) for group, names in table("configuration", "Group")}
    assert set(groups) == {path.name for path in CONFIGS.iterdir() if path.is_dir()}
    for entry in config("config")["defaults"]:
        for group in set(entry) & set(groups):
            assert group == "problem" or set(groups[group]) == choices(group)
            assert entry[group] in (None, groups[group][0])
    settings = {
        f"{group}={choice}": [key for key in config(f"{group}/{choice}") if key != "_target_"]
        for group in set(groups) - {"problem", "trainer"}
        for choice in choices(group)
    }
    stated = {choice.strip("`"): code(keys) for choice, keys in table("configuration", "Choice")}
    assert stated == {choice: keys for choice, keys in settings.items() if keys}


def test_the_top_level_settings_and_the_papers_trainer():
    stated = {name for name in listed("configuration", "Setting") if not name.startswith("hydra.")}
    assert stated == set(config("config")) - {"defaults", "recommended", "hydra"}
    paper = {key.strip("`"): yaml.safe_load(code(value)[0]) for key, value in table("configuration", "Key")}
    assert paper == {key: value for key, value in config("trainer/paper").items() if key != "defaults"}


def test_the_architecture_names_every_package_and_only_files_that_exist():
    assert listed("architecture", "Package") == {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert listed("architecture", "In `dynamic/`") == {path.name for path in PACKAGE.glob("dynamic/[!_]*.py")}
    files = [path.as_posix() for folder in (PACKAGE, ROOT / "tests") for path in folder.rglob("*")]
    for name in re.findall(r"`([\w/]+\.(?:py|c))`", page("architecture")):
        assert any(file.endswith(f"/{name}") for file in files), name
