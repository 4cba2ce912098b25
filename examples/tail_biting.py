"""Decode the LTE tail-biting convolutional code exactly: hard bits, soft bits and lists.

A tail-biting encoder starts with the block's last bits in its register, so its trellis is a ring.
An open-chain Viterbi decoder ignores that, and makes more errors near the ends of the block.
As on LTE's broadcast channel, a block is 24 bits and their 16-bit CRC. A list decoder takes the
likeliest codeword that passes the CRC.
"""

import argparse
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import expit, logsumexp

import ringpass as rp

Bits = NDArray[np.int64]
Floats = NDArray[np.float64]

LTE = (0o133, 0o171, 0o165)
PAYLOAD, CRC_BITS, CRC_POLYNOMIAL = 24, 16, 0x1021


def crc(bits: Bits) -> Bits:
    """The parity bits that follow `bits`, along the last axis."""
    register = np.zeros(bits.shape[:-1], np.int64)
    for bit in np.moveaxis(bits, -1, 0):
        feedback = register >> (CRC_BITS - 1) ^ bit
        register = (register << 1) % 2**CRC_BITS ^ feedback * CRC_POLYNOMIAL
    return register[..., None] >> np.arange(CRC_BITS)[::-1] & 1


def passes_crc(blocks: Bits) -> NDArray[np.bool_]:
    return (crc(blocks[..., :-CRC_BITS]) == blocks[..., -CRC_BITS:]).all(axis=-1)


class Code:
    """A state is the whole register, with the newest bit highest, so it fixes the coded bits.

    States that send the same symbols share their evidence: LTE's 128 states have 8 columns.
    """

    def __init__(self, generators: Sequence[int] = LTE) -> None:
        self.width = max(generators).bit_length()
        states = np.arange(2**self.width)
        following = np.r_[states >> 1, states >> 1 | len(states) >> 1]
        self.moves = sparse.csr_array((np.ones(len(following)), (np.tile(states, 2), following)))
        parities = [
            [(state & taps).bit_count() % 2 for taps in generators] for state in states.tolist()
        ]
        self.symbols = 1.0 - 2.0 * np.array(parities)
        self.patterns, columns = np.unique(self.symbols, axis=0, return_inverse=True)
        self.columns = columns.ravel()
        self.ring = rp.DiscreteRing(self.moves).with_tied_evidence(self.columns)
        chain = rp.DiscreteRing.from_markov(np.ones(len(states)), self.moves)
        self.chain = chain.with_tied_evidence(self.columns)

    def states(self, bits: Bits) -> Bits:
        return sum(np.roll(bits, age, -1) << (self.width - 1 - age) for age in range(self.width))

    def message(self, states: Bits) -> Bits:
        return states >> (self.width - 1)

    def transmit(self, bits: Bits, decibels: float, rng: np.random.Generator) -> Floats:
        """The soft symbols, over their noise variance, after a Gaussian channel with this Eb/N0."""
        sent = self.symbols[self.states(bits)]
        variance = sent.shape[-1] / (2 * 10 ** (decibels / 10))
        return rng.normal(sent, np.sqrt(variance)) / variance

    def evidence(self, soft: Floats) -> Floats:
        flat = soft.reshape(-1, soft.shape[-1]) @ self.patterns.T
        return flat.reshape(*soft.shape[:-1], -1)

    def soft_bits(self, evidence: Floats) -> Floats:
        """log P(bit = 0) / P(bit = 1), which `log=True` keeps finite however sure the bit is."""
        logs = self.ring.smooth(evidence, log=True).log_marginals
        zeros, ones = np.split(logs, 2, axis=-1)
        return logsumexp(zeros, axis=-1) - logsumexp(ones, axis=-1)

    def decode_list(self, evidence: Floats, size: int) -> Bits:
        """The first of the `size` likeliest blocks that passes the CRC, or else the likeliest."""
        blocks = self.message(self.ring.decode(evidence).states)
        failed = ~passes_crc(blocks)
        lists = self.message(self.ring.top_k(evidence[failed], size).states)
        blocks[failed] = lists[np.arange(len(lists)), passes_crc(lists).argmax(axis=-1)]
        return blocks


def main() -> None:
    import matplotlib.pyplot as plt

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--blocks", type=int, default=4000, help="40-bit blocks at each noise level"
    )
    parser.add_argument("--list", type=int, default=16, help="codewords that the CRC may try")
    parser.add_argument("--output", default="tail_biting.png")
    arguments = parser.parse_args()
    if min(arguments.blocks, arguments.list) < 1:
        parser.error("--blocks and --list must be at least 1")

    code, rng, levels = Code(), np.random.default_rng(0), [0, 1, 2, 3]
    listing = f"list of {arguments.list} with CRC"
    wrong = {"exact ring": [], "open chain": [], listing: []}
    for decibels in levels:
        payload = rng.integers(2, size=(arguments.blocks, PAYLOAD))
        bits = np.hstack([payload, crc(payload)])
        evidence = code.evidence(code.transmit(bits, decibels, rng))
        decoded = {
            "exact ring": code.message(code.ring.decode(evidence).states),
            "open chain": code.message(code.chain.decode(evidence).states),
            listing: code.decode_list(evidence, arguments.list),
        }
        for name, found in decoded.items():
            wrong[name].append(found != bits)
            failed = wrong[name][-1].any(axis=1)
            print(
                f"{decibels} dB, {name}: block error rate {failed.mean():.4f}, "
                f"{np.count_nonzero(failed & passes_crc(found))} wrong blocks pass the CRC"
            )
        if decibels == levels[0]:
            ratios = code.soft_bits(evidence[::10])
            mistaken = (ratios < 0) != bits[::10]
    doubts = expit(-np.abs(ratios))
    print(
        f"{levels[0]} dB, soft bits: they expect a bit error rate of {doubts.mean():.4f}, "
        f"and have one of {mistaken.mean():.4f}"
    )

    figure, (blocks, places, soft) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    for name, errors in wrong.items():
        rates = np.any(errors, axis=2).mean(axis=1)
        blocks.semilogy(levels, np.where(rates > 0, rates, np.nan), "o-", label=name)
        places.plot(errors[1].mean(axis=0))
    blocks.set(xlabel="Eb/N0 (dB)", ylabel="block error rate", xticks=levels)
    places.set(xlabel="place in the block", ylabel=f"bit error rate at {levels[1]} dB", ylim=0)
    blocks.legend()
    sizes = np.abs(ratios).astype(int)
    seen = [size for size in np.unique(sizes) if mistaken[sizes == size].any()]
    middles = np.add(seen, 0.5)
    soft.semilogy(
        middles, [doubts[sizes == size].mean() for size in seen], "k", label="as that size predicts"
    )
    soft.semilogy(middles, [mistaken[sizes == size].mean() for size in seen], "o", label="measured")
    soft.set(xlabel="size of its log-likelihood ratio", ylabel=f"bit error rate at {levels[0]} dB")
    soft.legend()
    blocks.set_title("Wrong blocks")
    places.set_title("A chain errs most at its two ends")
    soft.set_title("How often a soft bit is wrong")
    figure.savefig(arguments.output)


if __name__ == "__main__":
    main()
