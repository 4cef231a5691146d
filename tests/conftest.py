import os

# Before numpy loads: tests run side by side, as subjects do.
os.environ.update(
    OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS="1", NIPYPE_NO_ET="1"
)

import importlib

import pytest


@pytest.fixture(scope="session")
def heavy_modules():
    """The command forks a worker for each subject, which then need not import and load these anew."""
    from aslflow.anatomy.template import load_template
    from aslflow.execution.preloading import preload

    preload()
    load_template()
    for module in ("ants", "nilearn.glm.first_level", "matplotlib.figure"):
        importlib.import_module(module)


@pytest.fixture
def aslflow(tmp_path, capfd, heavy_modules):
    """Run the command on a dataset, check its exit status, and give what it wrote and said."""
    from aslflow.cli import main
    from tests.support import Derivatives

    def run(bids_dir, *options, status=0, level="participant", output="out"):
        capfd.readouterr()
        code = main([str(bids_dir), str(tmp_path / output), level, *map(str, options)])
        said = "".join(reversed(capfd.readouterr()))
        assert code == status, said
        assert "Traceback" not in said
        return Derivatives(tmp_path / output, said)

    return run


@pytest.fixture
def dataset(tmp_path):
    from aslflow.simulate.dataset import Dataset

    return Dataset(tmp_path / "bids")


@pytest.fixture
def measured(record_property):
    """Pass a figure through, and keep it for `--figures`."""

    def note(name, value):
        record_property(name, float(value))
        return value

    return note


def pytest_addoption(parser):
    parser.addoption("--figures", action="store_true", help="print the figures of docs/validation.md")


def pytest_terminal_summary(terminalreporter, config):
    reports = [*terminalreporter.stats.get("passed", []), *terminalreporter.stats.get("failed", [])]
    for report in sorted(reports, key=lambda report: report.nodeid) if config.getoption("--figures") else ():
        if report.user_properties:
            figures = ", ".join(f"{name} {value:.4g}" for name, value in report.user_properties)
            terminalreporter.write_line(f"{report.nodeid.split('::test_')[-1]}: {figures}")
