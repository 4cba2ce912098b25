"""RingCRF: as a chain against pytorch-crf, and as a ring against enumeration."""

import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.layers import by_enumeration

import ringpass as rp

torch = pytest.importorskip("torch")
RingCRF = pytest.importorskip("ringpass.torch").RingCRF


def batch(lengths, states):
    torch.manual_seed(0)
    shape = len(lengths), max(lengths)
    emissions = 3 * torch.randn(*shape, states, dtype=torch.float64)
    mask = torch.arange(shape[1]) < torch.tensor(lengths)[:, None]
    return emissions, torch.randint(states, shape), mask


def with_large_scores(crf):
    for parameter in crf.double().parameters():
        torch.nn.init.normal_(parameter)
    return crf


@pytest.mark.parametrize("batch_first", [True, False])
@pytest.mark.parametrize("lengths", [[30, 1, 2, 17, 30], [6] * 3, [1]])
@pytest.mark.parametrize("states", [7, 18])
def test_a_chain_agrees_with_pytorch_crf(batch_first, lengths, states):
    emissions, tags, mask = (x if batch_first else x.swapaxes(0, 1) for x in batch(lengths, states))
    theirs = with_large_scores(pytest.importorskip("torchcrf").CRF(states, batch_first))
    ours = RingCRF(states, "chain", batch_first=batch_first).double()
    ours.load_state_dict(theirs.state_dict())

    def results(crf, reduction, emissions):
        value = crf(emissions, tags, mask, reduction)
        leaves = [x for x in (emissions, *crf.parameters()) if x.requires_grad]
        return value, torch.autograd.grad(value.square().sum(), leaves, materialize_grads=True)

    for reduction in "none", "sum", "mean", "token_mean":
        given = emissions.clone().requires_grad_(reduction != "mean")
        torch.testing.assert_close(
            results(ours, reduction, given),
            results(theirs, reduction, given),
            rtol=1e-11,
            atol=1e-10,
        )
    assert ours.decode(emissions, mask.byte()) == theirs.decode(emissions, mask)
    assert ours.decode(emissions) == theirs.decode(emissions)
    (slope,) = torch.autograd.grad(theirs(given, tags, mask), given)
    expected = torch.nn.functional.one_hot(tags, states) * mask[..., None] - slope
    torch.testing.assert_close(ours.marginals(emissions, mask), expected, rtol=0, atol=1e-12)


def test_a_ring_agrees_with_enumeration():
    lengths = [5, 1, 3]
    emissions, tags, mask = batch(lengths, 3)
    crf = with_large_scores(RingCRF(3))
    assert list(crf.state_dict()) == ["transitions"]
    arrays = [emissions.numpy(), crf.transitions.detach().numpy()]
    values, gradients, _, best = by_enumeration(arrays, lengths, [1] * 3, tags.numpy())
    found = crf(emissions, tags.masked_fill(~mask, -100), mask.long(), "none")
    found.sum().backward()
    assert_allclose(found.detach(), values, rtol=1e-12)
    assert_allclose(crf.transitions.grad, gradients[1], atol=1e-12)
    assert crf.decode(emissions, mask) == [path[path >= 0].tolist() for path in best]


def test_forbidden_moves_survive_training():
    emissions, _, _ = batch([4, 4], 2)
    crf = RingCRF(2)
    crf.transitions.data[0, 0] = -np.inf
    optimiser = torch.optim.Adam(crf.parameters(), 0.1)
    for _ in range(3):
        optimiser.zero_grad()
        (-crf(emissions, [[0, 1, 0, 1]] * 2)).backward()
        optimiser.step()
    assert crf.transitions.isfinite().tolist() == [[False, True], [True, True]]
    assert crf(emissions, [[0, 1, 1, 0], [0, 1, 1, 1]], None, "none").isinf().tolist() == [1, 0]
    emissions[1, :, 1] = -np.inf
    with pytest.raises(rp.ImpossibleEvidenceError, match="sequence 1"):
        crf.decode(emissions)


def test_it_pickles_and_prints():
    emissions, tags, _ = batch([4, 4], 3)
    crf = RingCRF(3, "chain")
    assert pickle.loads(pickle.dumps(crf))(emissions, tags) == crf(emissions, tags)
    assert repr(crf) == "RingCRF(3, topology='chain', batch_first=True)"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e, t: RingCRF(0), "n_states must be at least 1"),
        (lambda e, t: RingCRF(3, True), "topology must be one of"),
        (lambda e, t: RingCRF(4)(e, t), "emissions must have shape (batch, n, 4)"),
        (lambda e, t: RingCRF(3)(e, t.T), "tags must have shape (2, 4)"),
        (lambda e, t: RingCRF(3)(e, t, t[0]), "mask must have shape (2, 4)"),
        (lambda e, t: RingCRF(3)(e, t * 0 - 100), "is -100; a tag or state lies in 0 to 2"),
        (lambda e, t: RingCRF(3)(e, t, reduction="max"), "reduction must be one of"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        call(*batch([4, 4], 3)[:2])
