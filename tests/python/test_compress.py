import copy
import os
import re
import signal

import pytest
import torch
from torch import nn

import shflbw.torch
from shflbw import InputError
from shflbw.torch import _compression, _judge


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """Also makes every cut twice as fast, since no test depends on a timing."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(_compression, "measure_speedup", lambda *_: 2.0)
    return tmp_path / "shflbw"


@pytest.fixture
def dense():
    return nn.Sequential(
        nn.Linear(48, 96), nn.GELU(), nn.Linear(96, 96), nn.GELU(), nn.Linear(96, 10)
    )


def draw(count):
    """Inputs of a low rank, which leave a cut something to find."""
    mixing = torch.randn(12, 48, generator=torch.Generator().manual_seed(1))
    return torch.randn(count, 12) @ mixing


@pytest.fixture
def batches():
    return list(draw(1280).split(64))


def accuracy_on(inputs, dense):
    with torch.no_grad():
        labels = dense(inputs).argmax(-1)
    return lambda model: 100 * (model(inputs).argmax(-1) == labels).float().mean()


def compress(model, batches, **options):
    return shflbw.torch.compress(model, batches, **{"steps": 20, "vector": 8, **options})


def zero_share(model):
    weights = torch.cat([model[0].weight.flatten(), model[2].weight.flatten()])
    return (weights == 0).float().mean().item()


def test_the_budget_holds_on_new_data(dense, batches, cache, capsys):
    score, new_score = accuracy_on(draw(1000), dense), accuracy_on(draw(20000), dense)
    phases = []
    report = compress(
        dense,
        batches,
        max_drop=15,
        score=score,
        progress=lambda phase, done, _: done == 1 and phases.append(phase),
    )
    allowed = [trial for trial in report.trials if 100 - trial.score + trial.noise <= 15]
    assert 0 < len(allowed) < len(report.trials)
    assert zero_share(dense) == pytest.approx(max(t.sparsity for t in allowed), abs=0.01)
    assert (report.dense_score, report.score, report.speedup) == (100, score(dense), 2)
    assert new_score(dense) >= 85
    assert phases.count("layers measured") == 1
    assert phases.count("layers cut") == len(report.trials)
    assert "within the budget" in repr(report)
    assert capsys.readouterr().err.startswith("shflbw: this will take up to about")
    assert not list(cache.iterdir())


def test_fewer_scored_examples_mean_more_noise(dense, batches):
    def noise(count):
        score = accuracy_on(draw(count), dense)
        return compress(copy.deepcopy(dense), batches, sparsity=0.8, score=score).trials[0].noise

    assert noise(100) == pytest.approx(4 * noise(1600))


def test_without_a_score_it_goes_by_the_batches_that_are_kept_back(dense, batches):
    original = copy.deepcopy(dense)
    report = compress(dense, batches, max_drop=15)
    assert 85 <= report.score < 100 * report.cosine - 1
    assert 85 <= accuracy_on(draw(5000), original)(dense) < 99


@pytest.mark.parametrize(("max_drop", "speedup"), [(0, 2.0), (50, 0.9)])
def test_it_leaves_the_model_dense_and_says_so(dense, batches, monkeypatch, max_drop, speedup):
    monkeypatch.setattr(_compression, "measure_speedup", lambda *_: speedup)
    old = copy.deepcopy(dense.state_dict())
    with pytest.warns(UserWarning, match="the model stays dense"):
        report = compress(dense, batches, max_drop=max_drop)
    torch.testing.assert_close(dense.state_dict(), old, atol=0, rtol=0)
    assert (report.sparsity, report.speedup, report.score) == (0, 1, 100)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_timing_leaves_the_model_as_it_is(pruned, dtype):
    batch = shflbw.torch._batches.Batch(pruned.to(dtype), torch.randn(4, 24, dtype=dtype), 0, False)
    assert _judge.measure_speedup(pruned, copy.deepcopy(pruned), batch) > 0
    assert type(pruned[0]) is nn.Linear and pruned[0].weight.dtype == dtype


@pytest.mark.parametrize(
    ("phase", "count"), [("layers cut", 1), ("steps of recovery", 7), ("steps of recovery", 31)]
)
def test_after_ctrl_c_the_same_call_resumes(dense, batches, phase, count):
    def run(model, interrupts):
        seen = []

        def progress(now, done, total):
            seen.append(now)
            if interrupts and now == phase and seen.count(phase) == count:
                os.kill(os.getpid(), signal.SIGINT)

        return compress(model, batches, max_drop=15, progress=progress), seen

    whole = copy.deepcopy(dense)
    old = copy.deepcopy(dense.state_dict())
    report, all_phases = run(whole, False)
    with pytest.raises(KeyboardInterrupt):
        run(dense, True)
    torch.testing.assert_close(dense.state_dict(), old, atol=0, rtol=0)
    resumed, phases = run(dense, False)
    assert resumed.trials == report.trials
    torch.testing.assert_close(dense.state_dict(), whole.state_dict(), atol=0, rtol=0)
    assert "layers measured" not in phases
    steps_saved = count if phase == "steps of recovery" else 0
    assert phases.count("steps of recovery") == all_phases.count("steps of recovery") - steps_saved


def test_the_work_of_another_call_is_refused(dense, batches, tmp_path):
    def crash(phase, done, total):
        if phase == "steps of recovery":
            raise MemoryError

    file = tmp_path / "work"
    with pytest.raises(MemoryError):
        compress(dense, batches, sparsity=0.5, work_file=file, progress=crash)
    with pytest.raises(InputError, match="delete the file"):
        compress(dense, batches[1:], sparsity=0.5, work_file=file)
    compress(dense, batches, sparsity=0.5, work_file=file)
    assert zero_share(dense) == pytest.approx(0.5, abs=0.01) and not file.exists()


def test_a_loader_that_shuffles_resumes_too(dense, batches, capsys):
    def crash(phase, done, total):
        if phase == "steps of recovery":
            raise MemoryError

    loader = torch.utils.data.DataLoader(torch.cat(batches), batch_size=64, shuffle=True)
    with pytest.raises(MemoryError):
        compress(dense, loader, sparsity=0.5, progress=crash)
    with pytest.warns(UserWarning, match="seed your loader"):
        compress(copy.deepcopy(dense), batches[1:], sparsity=0.5)
    assert "resuming" not in capsys.readouterr().err
    report = compress(dense, loader, sparsity=0.5)
    assert "resuming" in capsys.readouterr().err
    never_fitted = int(re.search(r"over (\d+) that were kept back", repr(report))[1])
    assert never_fitted < 128


def test_a_deep_trial_that_fails_leaves_the_earlier_ones(dense, batches):
    def fail_when_deep(model):
        if zero_share(model) > 0.6:
            raise InputError("too deep")
        return 100

    with pytest.warns(UserWarning, match="failed: too deep"):
        compress(dense, batches, score=fail_when_deep)
    assert 0.5 < zero_share(dense) <= 0.6


def test_work_that_cannot_be_saved_goes_on(dense, batches, tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(UserWarning, match="cannot be saved"):
        compress(dense, batches, sparsity=0.5, work_file=tmp_path / "file/work")
    assert zero_share(dense) > 0.49


def test_wrong_arguments(dense, batches):
    for options, message in [
        ({"max_drop": 1, "sparsity": 0.5}, "not both"),
        ({"max_drop": float("nan")}, "max_drop must be"),
        ({"score": 91.0}, "must be a function"),
        ({"score": lambda model: {"accuracy": 91}}, "must return one number"),
        ({"score": lambda model: float("nan")}, "is nan"),
        ({"score": lambda model: 0.91}, "the whole score"),
        ({"sparsity": 0}, "nothing to compress"),
    ]:
        with pytest.raises(InputError, match=message):
            compress(dense, batches, **options)
    with pytest.raises(InputError, match="two different"):
        compress(dense, batches[:1] * 9)
