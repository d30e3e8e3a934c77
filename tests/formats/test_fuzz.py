import pytest

from tests.support.fuzz import fuzz, fuzz_file, fuzz_messages


@pytest.mark.parametrize("target", [fuzz_messages, fuzz_file])
def test_damaged_input_gives_only_results_and_refusals(target):
    outcomes, faults = fuzz(target, range(800))
    assert faults == {}
    assert outcomes["answered"] > 100
    assert len(outcomes) > 8
