import re

import pytest
import torch
from gpu import report


def test_a_failure_is_reported_and_the_rest_still_runs():
    commands = [["python", "-c", "exit('broken')"], ["python", "-c", "print(6 * 7)"]]
    lines, passed = report.report(["- a GPU"], commands)
    assert not passed
    assert [line.split("`: ")[1] for line in lines if "`: " in line] == [
        "FAILED with status 1",
        "passed",
    ]
    assert {"- a GPU", "broken", "42"} < set(lines)


def test_the_report_ends_with_the_table_of_speeds():
    sizes = ["--lengths", "600", "--heads", "1", "--rounds", "1", "--preset", "fast", "--json"]
    lines, passed = report.report([], [["gzattn", "bench", "clusters", *sizes, "--device", "cpu"]])
    assert passed and '"rows"' not in "".join(lines)
    for line, task in zip(lines[-2:], ("prefill", "decode a token"), strict=True):
        assert re.fullmatch(rf"\| {task} \| clusters \| 1 of 32 \| 600 \| \S+ ms \| \S+x \|", line)


@pytest.mark.skipif(torch.cuda.is_available(), reason="it would run everything")
def test_without_a_gpu_each_command_gets_as_far_as_the_device(cli):
    with pytest.raises(SystemExit, match="sees no CUDA GPU"):
        report.main()
    assert all((report.ROOT / path).exists() for path in report.TESTS)
    for _, *arguments in report.steps("bf16")[1:]:
        status, _, error = cli(*arguments)
        assert status and "cuda:0 is not available" in error
