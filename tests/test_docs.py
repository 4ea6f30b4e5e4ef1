"""Run the manual as a reader would: each page from top to bottom, in an empty folder beside examples/."""

import importlib.util
import re
import runpy
import shlex
import shutil
import sys
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
import pytest

from malgpro.cli.app import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
FILE_NAME = re.compile(r"# ([\w/]+\.(?:py|yaml|csv))\n")


def run_app(arguments):
    try:
        with pytest.MonkeyPatch.context() as patch:  # Rendering would take half of a job's time.
            patch.setattr("malgpro.reporting.drawing.summary_png", lambda _: b"")
            patch.setattr("malgpro.reporting.drawing.control_pixels", lambda _: np.zeros((1, 1, 3), np.uint8))
            main(arguments)
    except SystemExit as stop:
        assert not stop.code, f"malgpro {shlex.join(arguments)} exited with {stop.code}"


def check_settings(arguments):
    """For a command that needs a cluster or several processes: Hydra must accept its settings."""
    run_app([word for word in arguments if word not in ("-m", "--multirun")] + ["--cfg", "hydra"])


def run_command(line):
    words = shlex.split(line, comments=True)
    while words and re.match(r"[A-Z_]+=", words[0]):
        words.pop(0)
    match [word.removeprefix(".venv/bin/") for word in words]:
        case [] | ["git", "clone", *_] | ["cd", _] | ["source" | ".", "activate"] | ["python3", "-m", "venv", _]:
            pass
        case ["malgpro", *arguments] | ["python", "train.py", *arguments]:
            (check_settings if "hydra/launcher=submitit_slurm" in arguments else run_app)(arguments)
        case ["torchrun", *arguments]:
            check_settings(arguments[arguments.index("train.py") + 1 :])
        case ["python", script] if script.startswith("examples/"):
            runpy.run_path(script, run_name="__main__")
        case ["python", "-m", module, *_] if module.startswith("experiments"):
            assert importlib.util.find_spec(module), line
        case ["make", *targets]:
            known = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
            assert {target for target in targets if "=" not in target} <= set(known), line
        case ["pip", "install", *_] | ["python", "-m", "pip", "install", *_]:
            known = re.findall(r"^(\w+) = \[", (ROOT / "pyproject.toml").read_text(), re.MULTILINE)
            assert {extra for group in re.findall(r"\[(.*?)\]", line) for extra in group.split(",")} <= set(known), line
        case ["tensorboard", "--logdir", folder, *_]:
            assert entry_points(group="console_scripts", name="tensorboard")
            assert list(Path(folder).rglob("events.out.tfevents.*")), f"{folder} holds no events at this point"
        case _:
            pytest.fail(f"No test runs the command: {line}")


@pytest.fixture
def reader_folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    for name, module in list(sys.modules.items()):
        if str(vars(module).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]


@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.name, marks=() if page.parent == ROOT else pytest.mark.slow) for page in PAGES]
)
def test_the_code_and_commands_run(page, reader_folder):
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        language, body = block.groups()
        if name := FILE_NAME.match(body):
            path = reader_folder / name[1]
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(body[name.end() :], encoding="utf-8")
            importlib.invalidate_caches()
        if language == "python":
            # The blank lines make a traceback show the line of the page.
            exec(compile("\n" * text.count("\n", 0, block.start(2)) + body, str(page), "exec"), namespace)
        elif language in ("bash", "sh", "shell"):
            for line in re.split(r"\n|&&", body.replace("\\\n", " ")):
                run_command(line)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]
