"""`vbos allocate` from end to end: its shares, its output and its refusals."""

import csv
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import mpmath
import numpy as np
import pytest

import vbos_jax as vbos
from vbos_jax.cli import main
from vbos_jax.cli.allocate import shares as solving

ROOT = Path(__file__).parents[2]
MEANS = "arm,mean,std\nA,1,0.2\nB,0.6,0.4\nC,0.1,0.5\n"
COUNTS = "arm,trials,successes\nA,1000,50\nB,300,12\nC,0,0\n"


def gaussian_shares(mean, std, floor=0):
    """The paper's optimality conditions, by bisection on the price."""
    mean, std = np.asarray(mean) - np.max(mean), np.asarray(std)
    low, high = -100 * std.max(), 100 * std.max()
    for _ in range(100):
        z = ((price := (low + high) / 2) - mean) / std
        demand = np.maximum(np.exp(-((z + np.hypot(z, 2)) ** 2) / 8), floor)
        low, high = (price, high) if demand.sum() > 1 else (low, price)
    return demand


def two_beta_shares(first, second):
    """The same conditions for two Beta arms, whose generating function is Kummer's."""

    def price_and_share(alpha, beta, tilt):
        total = mpmath.hyp1f1(alpha, alpha + beta, tilt)
        slope = mpmath.hyp1f1(alpha + 1, alpha + beta + 1, tilt) / total * alpha / (alpha + beta)
        return slope - 1 / tilt, total * mpmath.exp(-tilt * slope)

    def conditions(one, other):
        (v, p), (w, q) = price_and_share(*first, one), price_and_share(*second, other)
        return v - w, p + q - 1

    tilts = mpmath.findroot(conditions, (15, 15))
    return [
        float(price_and_share(*arm, t)[1]) for arm, t in zip((first, second), tilts, strict=True)
    ]


def test_means_far_from_zero_keep_their_digits(shares):
    mean, std = 1e9 + np.array([1, 0, -0.5]), [1, 2, 0.5]
    table = "arm,mean,std\n" + "".join(f"a{m},{m},{s}\n" for m, s in zip(mean, std, strict=True))
    assert shares(table) == pytest.approx(gaussian_shares(mean, std), abs=1e-9)


def test_counts_with_a_prior(shares):
    table = "arm,trials,successes\nA,40,12\nB,25,5\n"
    assert shares(table) == pytest.approx(two_beta_shares((13, 29), (6, 21)), abs=1e-7)
    expected = two_beta_shares((14, 36), (7, 28))
    assert shares(table, "--prior 2,8") == pytest.approx(expected, abs=1e-7)


def test_billions_of_trials_approach_the_gaussian_limit(shares):
    trials, successes = 9e11, np.array([450_000_000_000, 450_000_600_001])
    table = "arm,trials,successes\n" + "".join(f"a{x},{trials:.0f},{x}\n" for x in successes)
    expected = gaussian_shares(successes / trials, [0.5 / trials**0.5] * 2)
    assert shares(table) == pytest.approx(expected, abs=1e-5)


def test_shuffled_groups_are_solved_apart_and_keep_the_files_order(allocate):
    rng = np.random.default_rng(0)
    groups = rng.permutation(np.repeat(np.arange(30), rng.integers(1, 15, 30)))
    mean, std = rng.normal(size=len(groups)), rng.uniform(0.1, 2, len(groups))
    rows = [f"0{g},{i},{mean[i]},{std[i]}\n" for i, g in enumerate(groups)]
    printed = allocate("test,arm,mean,std\n" + "".join(rows), "--group test --format csv").out
    header, *found = csv.reader(io.StringIO(printed))
    assert header == ["group", "arm", "share"]
    assert [row[:2] for row in found] == [row.split(",")[:2] for row in rows]
    for members in (groups == group for group in range(30)):
        expected = gaussian_shares(mean[members], std[members]) if members.sum() > 1 else 1
        np.testing.assert_allclose(np.array(found)[members, 2].astype(float), expected, atol=1e-9)


def test_the_weight_of_exploration_scales_the_stds(shares):
    expected = gaussian_shares([1, 0.6, 0.1], [0.1, 0.2, 0.25])
    assert shares(MEANS, "--exploration 0.5") == pytest.approx(expected, abs=1e-9)
    assert shares(MEANS, "--exploration 0") == [1, 0, 0]


def test_a_floor_holds_up_to_an_even_split(shares):
    expected = gaussian_shares([1, 0.6, 0.1], [0.2, 0.4, 0.5], floor=0.2)
    assert shares(MEANS, "--floor 20%") == pytest.approx(expected, abs=1e-9)
    ten = "arm,mean,std\n" + "".join(f"a{i},{i},1\n" for i in range(10))
    assert shares(ten, "--floor 0.1") == [0.1] * 10


@pytest.mark.slow
def test_a_horizon_on_means_takes_trials_or_the_noise(shares):
    posterior = vbos.Gaussian([1, 0.6, 0.1], [0.2, 0.4, 0.5])
    expected = vbos.policy(posterior, horizon=vbos.Horizon(500, noise_std=2, batch=50)).tolist()
    assert shares(MEANS, "--horizon 500 --batch 50 --noise-std 2") == pytest.approx(expected)
    table = "arm,mean,std,n\nA,1,0.2,100\nB,0.6,0.4,25\nC,0.1,0.5,16\n"
    assert shares(table, "--horizon 500 --batch 50") == pytest.approx(expected)


@pytest.mark.slow
def test_every_option_applies_to_each_group_on_its_own(shares):
    table = "t,arm,n,wins\nx,A,900,45\ny,A,70,9\nx,B,300,14\ny,B,80,9\nx,C,500,5\n"
    found = shares(table, "--group t --horizon 1e4 --batch 500 --floor 0.05 --prior 1,20")
    posterior = vbos.Beta([[46, 15, 6], [10, 10, 1]], [[875, 306, 515], [81, 91, 1]])
    mask = np.array([[True, True, True], [True, True, False]])
    options = {"horizon": vbos.Horizon(1e4, batch=500), "constraints": [vbos.Bounds(lower=0.05)]}
    expected = vbos.policy(posterior, mask=mask, **options)
    assert found == pytest.approx(expected.T[mask.T].tolist())


@pytest.mark.slow
def test_hundreds_of_real_tests_are_one_solve_that_agrees_with_the_library(shares, monkeypatch):
    calls, solve = [], solving._solve_block
    monkeypatch.setattr(solving, "_solve_block", lambda *block: calls.append(1) or solve(*block))
    path = ROOT / "vbos_jax/environments/data/upworthy.csv"
    found = shares(path.read_text(), "--group test")
    test, arm, trials, clicks = np.loadtxt(path, int, delimiter=",", skiprows=1).T
    alpha, beta = np.zeros((2, test.max() + 1, arm.max() + 1))
    alpha[test, arm], beta[test, arm] = 1 + clicks, 1 + trials - clicks
    expected = np.asarray(vbos.policy(vbos.Beta(alpha, beta), mask=alpha > 0))
    np.testing.assert_allclose(found, expected[test, arm], atol=1e-9)
    assert len(calls) == 1


@pytest.mark.slow
def test_a_huge_group_takes_little_memory_for_each_arm():
    ones = np.ones((1, 2**20))
    inputs = {"alpha": ones, "beta": ones, "mask": ones > 0, "exploration": 1.0}
    program = jax.jit(solving._allocate, static_argnums=0).lower(0, inputs).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2000 * ones.size


def test_limits_hold_and_the_other_arms_share_the_rest(shares):
    expected = gaussian_shares([1, 0.6], [0.2, 0.4])
    assert shares(MEANS, "--exclude C") == pytest.approx([*expected, 0], abs=1e-9)
    assert shares(MEANS, "--cap 0.5 --fix C=10%") == pytest.approx([0.5, 0.4, 0.1], abs=1e-9)
    assert shares(MEANS, "--fix A=0.1 --fix B=0.2 --fix C=0.7") == pytest.approx([0.1, 0.2, 0.7])
    assert shares(MEANS, "--cap 0.3333333333") == pytest.approx([1 / 3] * 3)
    assert shares(MEANS, "--fix A=0 --fix B=1") == pytest.approx([0, 1, 0])
    assert shares(MEANS, "--cap 0.6 --exploration 0") == pytest.approx([0.6, 0.4, 0])


def test_minimizing_turns_the_rewards_over(shares):
    expected = gaussian_shares([-1, -0.6, -0.1], [0.2, 0.4, 0.5])
    assert shares(MEANS, "--minimize") == pytest.approx(expected, abs=1e-9)
    found = shares("arm,trials,successes\nA,40,12\nB,25,5\n", "--minimize --prior 2,8")
    assert found == pytest.approx(two_beta_shares((36, 14), (28, 7)), abs=1e-7)


def test_a_spread_beside_a_count_gives_the_standard_error(shares):
    table = "arm,n,mean,sd\nA,100,1,2\nB,25,0.6,2\nC,400,0.1,10\n"
    assert shares(table, "--sd sd") == pytest.approx(shares(MEANS), abs=1e-9)


def test_beliefs_that_mislead_without_auto_are_warned_of(allocate):
    rare = "arm,impressions,clicks\nA,100000,200\nB,100000,260\nC,300,0\n"
    assert "Beta(1, 1) makes 'C' look" in allocate(rare).err
    assert "Beta(1, 1)" not in allocate(rare, "--prior 1,500").err + allocate(rare[:-8]).err
    assert "the mean of 'new' is known exactly" in allocate(MEANS + "new,0,0\n").err


def test_names_cannot_become_formulas_and_json_keeps_them(allocate):
    names = ["=1+1", "+1", "-A", "@x", "\x01=1", "a;=1", "007", "1e3", "NA", "é\nb"]
    table = "arm,mean,std\n" + "".join(f'"{name}",0,1\n' for name in names)
    printed = allocate(table, "--format csv").out
    expected = [["'" * (i < 5) + name, "0.1"] for i, name in enumerate(names)]
    assert list(csv.reader(io.StringIO(printed))) == [["arm", "share"], *expected]
    assert '"a;=1"' in printed
    records = json.loads(allocate(table, "--format json").out)
    assert records == [{"arm": name, "share": 0.1} for name in names]


def test_the_table_stays_aligned_whatever_the_names(allocate):
    table = 'arm,mean,std\n"a\nb",0,1\n\x1b[2J\u202e,0,1\n日本語,0,1\ne\u0301,0,1\n'
    *rows, verdict = allocate(table).out.splitlines()
    assert [row.partition("  0  ")[0] for row in rows[1:]] == [
        "a\\nb            ",
        "\\x1b[2J\\u202e   ",
        "日本語          ",
        "e\u0301               ",
    ]
    assert verdict.isprintable()


def test_one_long_name_does_not_widen_the_other_rows(allocate):
    assert len(allocate(MEANS + "x" * 10_000 + ",0,1\n").out) < 11_000


def test_an_ascii_terminal_gets_escapes_and_a_program_gets_utf8(allocate, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    for form, name in {"table": b"Caf\\xe9", "csv": "Café".encode()}.items():
        allocate(MEANS + "Café,0,1\n", f"--format {form}")
        assert name in sys.stdout.buffer.getvalue()


@pytest.mark.parametrize(
    ("table", "flags", "cause"),
    [
        ("Title\n" + COUNTS + '"D\n\x1b",5,6', "", "row 6: '6' in 'successes' is more"),
        (COUNTS, "--floor 0.34", "has 3 arms, so --floor can be 1/3 at most"),
        ("t,arm,n,wins\nx,A,1,0\ny,A,1,0\ny,B,1,0", "--group t --floor 0.6", "row 3: 'y' in 't'"),
        (COUNTS, "--floor 5", "not a number from 0 to 1"),
        (COUNTS, "--batch 10", "--batch needs --horizon"),
        (COUNTS, "--horizon 0", "not a number from 1"),
        (COUNTS, "--horizon 9 --noise-std 1", "--noise-std applies to a mean"),
        (COUNTS, "--exploration nan", "not a number"),
        (COUNTS, "--prior 1", "not two numbers"),
        (COUNTS, "--prior 0,1", "not a number from 0.01"),
        (COUNTS, "--prior 1e12,1", "row 2: '1000' in 'trials' is over the limit"),
        (COUNTS, "--group test", "--group 'test' is not among the columns 'arm'"),
        (COUNTS, "--trials trials --successes trials", "both name 'trials'"),
        (COUNTS, "--successes successes --mean trials", "does not go with"),
        (COUNTS, "--horizon 50.000", "'50.000' is ambiguous: 50000 or 50?"),
        (COUNTS, "--horizon 1e5 --batch 1.500", "is ambiguous"),
        (COUNTS, "--auto --prior 1,9", "--prior does not go with --auto"),
        (COUNTS, "--exclude D", "--exclude 'D' is not among the arms 'A', 'B', 'C'"),
        (COUNTS, "--exclude A --exclude B --exclude C", "has no arm left"),
        (COUNTS, "--fix a=0.1", "--fix 'a' is not among the arms"),
        (COUNTS, "--fix A", "not an arm and a share"),
        (COUNTS, "--fix A=0.1 --fix A=0.2", "follows another --fix"),
        (COUNTS, "--fix A=0.1 --exclude A", "that --exclude leaves out"),
        (COUNTS, "--fix A=0.6 --fix B=60%", "--fix gives 120% of the traffic"),
        (COUNTS, "--fix A=0.2 --fix B=0.2 --exclude C", "--fix gives 40% of the traffic"),
        (COUNTS, "--fix A=0.5 --floor 0.3", "--fix and --floor 0.3 give 110%"),
        (COUNTS, "--fix A=0.1 --cap 0.4", "--fix and --cap 0.4 give 90%"),
        (COUNTS, "--fix A=0.6 --cap 0.5", "is above --cap 0.5"),
        (COUNTS, "--cap 0.4 --exclude C", "has 2 arms, so --cap can be 1/2 at least"),
        (COUNTS, "--cap 0.2 --floor 0.3", "--floor 0.3 is above --cap 0.2"),
        (COUNTS, "--plot shares.txt", "must end in .png"),
        (COUNTS, "--plot nowhere/shares.png", "folder that does not exist"),
        (COUNTS, "--sheet one", "--sheet applies to a workbook"),
        (MEANS + "D,0,0", "--auto", "row 5: '0' in 'std' does not tell --auto how many trials"),
        (MEANS, "--prior 1,1", "--prior applies to trials"),
        (MEANS, "--horizon 100", "(--trials), or give the std of one reward with --noise-std"),
    ],
)
def test_a_mistake_gets_one_line_before_any_solve(allocate, monkeypatch, table, flags, cause):
    monkeypatch.setattr(solving, "_solve_block", None)
    printed = allocate(table, flags, code=2)
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert cause in printed.err


def test_a_file_that_cannot_be_read_gets_one_line(tmp_path, capsys):
    with (tmp_path / "huge.csv").open("wb") as sparse:
        sparse.truncate(500_000_001)
    for name, cause in {"huge.csv": "limit", "none.csv": "cannot read", "": "cannot read"}.items():
        assert main(["allocate", str(tmp_path / name)]) == 2
        assert cause in capsys.readouterr().err


def test_a_solve_that_falls_short_prints_no_shares(allocate, monkeypatch):
    status = np.array([vbos.Status.CONVERGED, vbos.Status.MAX_STEPS])
    monkeypatch.setattr(solving, "_solve_block", lambda inputs, _: (status, inputs["mask"]))
    printed = allocate("t,arm,n,wins\nx,A,1,0\ny,A,1,0\n", "--group t", code=2)
    assert not printed.out
    assert "row 3: 'y' in 't' could not be solved" in printed.err


@pytest.mark.slow
def test_a_closed_pipe_is_quiet(monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "vbos_jax", "allocate", "-"]
    with open(writing, "wb") as pipe:
        run = subprocess.run(command, input=MEANS, stdout=pipe, stderr=subprocess.PIPE, text=True)
    assert run.returncode == 141
    assert all(line.startswith("note: ") for line in run.stderr.splitlines())
