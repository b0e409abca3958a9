import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from deeptail.engine.allocation.base import Plan
from deeptail.engine.driver.batches import Round, cut
from deeptail.engine.driver.packing import Packer
from deeptail.engine.kinds import Kinds
from deeptail.engine.ledger import ACTIVE, FAILED, PROFILE, Collector, Ledger
from deeptail_estimators.tallies.simple import Counts, Weights

ENTRY = st.tuples(
    st.integers(1, 2000), st.integers(0, 10**8), st.floats(1e-9, 1e-5), st.sampled_from([1.0, 1.3, 40.0, np.inf])
)


@given(st.lists(ENTRY, min_size=1, max_size=5))
def test_cutting_keeps_the_samples_the_limit_and_the_smallest_batch(entries):
    smallest, extra, per_sample, room = map(np.array, zip(*entries, strict=True))
    count, samples = len(entries), smallest + extra
    ledger = Ledger(count)
    ledger.batches[:] = 3
    cost = ledger.profile["first"]
    cost["smallest"], cost["per_sample"], cost["draws_per_sample"] = smallest, per_sample, 1
    plan = Plan(np.arange(count), np.zeros(count, bool), samples, np.floor(samples * room), np.ones(count), "")
    orders = cut(plan, ledger)
    for row in range(count):
        mine = orders[orders["index"] == row]
        assert mine["number"].tolist() == list(range(3, 3 + len(mine)))
        assert mine["samples"].sum() == samples[row]
        assert mine["samples"].min() >= smallest[row]
        assert mine["limit"].sum() <= plan.limit[row]
        assert (mine["limit"] >= mine["samples"]).all()
        assert mine["samples"].max() * per_sample[row] < 5.1


@given(st.lists(st.floats(1e-5, 3), min_size=1, max_size=300), st.integers(1, 50), st.randoms())
def test_packing_hands_out_every_batch_once(seconds, slots, random):
    seconds = np.array(seconds)
    packer = Packer(np.arange(len(seconds)), seconds, np.arange(len(seconds))[::-1], time_ratio=1.0)
    done = []
    while packer:
        task = packer.take(slots)
        finished = random.randint(1, len(task))
        done += task[:finished].tolist()
        packer.record_time(task[:finished], random.uniform(0, 2))
        packer.put_back(task[finished:])
    assert sorted(done) == list(range(len(seconds)))


def test_tasks_are_neighbours_of_about_half_a_second_and_a_small_round_still_fills_the_cluster():
    locality = np.random.default_rng(0).permutation(100_000)
    task = Packer(np.arange(100_000), np.full(100_000, 1e-3), locality, time_ratio=2.0).take(2)
    assert sorted(locality[task]) == list(range(len(task)))
    assert 240 < len(task) <= 250
    assert len(Packer(np.arange(400), np.full(400, 1e-3), np.arange(400), time_ratio=1.0).take(2)) <= 100


def test_the_end_of_a_round_does_not_swamp_the_driver_of_hundreds_of_workers():
    packer, sizes = Packer(np.arange(100_000), np.full(100_000, 0.01), np.arange(100_000), time_ratio=1.0), []
    while packer:
        sizes.append(len(packer.take(256)))
    assert 2 * 256 < len(sizes) < 4 * 256


@given(st.permutations(range(9)), st.integers(0, 9))
def test_the_outcome_is_the_same_for_any_order_of_arrival_and_across_a_checkpoint(arrival, saved_after):
    ledger = Ledger(3)
    ledger.profile["first"] = (0, 1e-3, 1, 1, 1, True)
    orders = cut(Plan(np.arange(3), np.zeros(3, bool), np.full(3, 140), np.full(3, np.inf), np.ones(3), ""), ledger)
    round_ = Round.of("", orders)
    for count, position in enumerate(arrival):
        if count == saved_after:
            arrays, round_ = round_.to_arrays(), Round.of("", np.zeros_like(orders))
            round_.restore(arrays, Kinds())
        collector, order = Collector(), orders[position].item()
        if position == 4:
            collector.add_without_tally(order, FAILED, "no")
        else:
            tally = (Counts if position < 6 else Weights).of(draws=position)
            collector.add(order, ACTIVE, "", np.zeros((), PROFILE).item(), "mc", tally)
        round_.add(np.array([position]), collector.outcome())
    outcome = round_.outcome()
    # The batch after the failed one is left out, as another start might never have run it.
    assert outcome.tallies["counts"][:, 0].tolist() == [0, 1, 2, 3]
    assert outcome.tallies["weights"][:, 0].tolist() == [6, 7, 8]
    assert outcome.batches["number"].tolist() == [0, 1, 2, 0, 1, 0, 1, 2]
    assert round_.failures().tolist() == [orders[4].item()]
