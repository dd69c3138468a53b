"""An error names the keyword in Python, and the flag in the command."""

import pickle

import pytest

import pushsaga_ray as ps


@pytest.mark.parametrize(
    ("written", "shown"),
    [
        ("Give --data or --shards, not both.", "Give data or shards, not both."),
        ("Use --model ridge; or --step-size auto.", "Use model='ridge'; or step_size='auto'."),
        ("--tolerance 0 never stops.", "tolerance=0 never stops."),
        ("Pass --header or --no-header.", "Pass header=True or header=False."),
        ("A site's '--x y' (see --drop 'a b').", "A site's '--x y' (see drop='a b')."),
        ("Try `pushsaga resume a --epochs 3`.", "Try `pushsaga resume a --epochs 3`."),
        ("runs/a--b: no such folder.", "runs/a--b: no such folder."),
    ],
)
def test_flags_become_keywords(written, shown):
    assert str(pickle.loads(pickle.dumps(ps.InputError(written)))) == shown


def test_one_fault_is_told_in_the_words_of_each_way_in(pushsaga):
    assert "Error: --test-fraction must be" in pushsaga("run", "--test-fraction", 2)[2]
    with pytest.raises(ps.InputError, match=r"^test_fraction must be"):
        ps.run(test_fraction=2)
