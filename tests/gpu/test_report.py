import pytest
import torch
from gpu import report


def test_a_failure_is_reported_and_the_rest_still_runs(tmp_path):
    steps = [(60, ["-c", "exit('broken')"]), (60, ["-c", "print(6 * 7)"])]
    path = tmp_path / "new" / "report.md"
    assert not report.report(path, "a GPU", steps)
    lines = path.read_text().splitlines()
    outcomes = [line.split(" after ")[0] for line in lines if " after " in line]
    assert outcomes == ["FAILED with status 1", "Passed"]
    assert {"a GPU", "broken", "42"} < set(lines)


def test_a_line_is_in_the_file_before_its_step_ends(tmp_path):
    path = tmp_path / "report.md"
    code = f"print(6 * 7)\nwhile '42' not in open({str(path)!r}).read().split(): pass"
    assert report.report(path, "", [(60, ["-c", code])])


def test_a_step_that_hangs_is_stopped_with_its_children(tmp_path):
    """The child holds the pipe open, so the report would wait for it."""
    code = "import subprocess; subprocess.run(['sleep', '600'])"
    assert not report.report(path := tmp_path / "report.md", "", [(1, ["-c", code])])
    assert "RAN OUT OF TIME" in path.read_text()


@pytest.mark.skipif(torch.cuda.is_available(), reason="it would run everything")
def test_without_a_gpu_each_command_gets_as_far_as_the_device(cli, tmp_path):
    with pytest.raises(SystemExit, match="sees no CUDA GPU"):
        report.main(tmp_path / "report.md")
    assert all((report.ROOT / path).exists() for path in report.TESTS)
    for _, arguments in report.checks("bf16")[1:]:
        status, _, error = cli(*arguments[2:])
        assert status and "cuda:0 is not available" in error
