"""Train a network and a segment model together, from transcripts without any times.

python examples/train_segments.py

The "speech" is invented, so that this runs anywhere in seconds: each label glides between two
points for 3 to 6 frames, in noise. See docs/loss.md.
"""

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

import segscore

LABELS, INPUTS, FEATURES, STATES, LONGEST = 6, 12, 8, 2, 7


class SegmentModel(nn.Module):
    """A network gives features, and each label is a trajectory of Gaussians over them."""

    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(INPUTS, 32), nn.GELU(), nn.Linear(32, FEATURES))
        self.means = nn.Parameter(0.1 * torch.randn(LABELS, STATES, FEATURES))
        self.durations = nn.Parameter(torch.zeros(LABELS, LONGEST))

    def forward(self, frames: Tensor, lengths: list[int]) -> Tensor:
        """The score of every label at every start and duration: [B, T, LONGEST, LABELS]."""
        trajectories = segscore.Trajectories(
            segscore.Gaussians(self.means, torch.ones_like(self.means)),
            counts=torch.ones(LABELS, dtype=torch.long),
            log_weights=torch.zeros(LABELS),
            durations=self.durations,
        )
        return segscore.segment_scores(self.network(frames), trajectories, lengths)


def invent_batch(points: Tensor, size: int) -> tuple[Tensor, list[int], list[list[int]]]:
    """Padded frames [B, T, INPUTS], their lengths, and their transcripts."""
    transcripts = [torch.randint(LABELS, (3 + b % 6,)).tolist() for b in range(size)]
    utterances = []
    for labels in transcripts:
        glides = [torch.linspace(0, 1, int(torch.randint(3, 7, ())))[:, None] for _ in labels]
        clean = torch.cat([torch.lerp(*points[u], g) for u, g in zip(labels, glides, strict=True)])
        utterances.append(clean + 0.5 * torch.randn_like(clean))
    return pad_sequence(utterances, batch_first=True), [len(u) for u in utterances], transcripts


def main(steps: int = 150) -> float:
    """Train, and return the share of new utterances that are recognised without an error."""
    torch.manual_seed(0)
    points = torch.randn(LABELS, 2, INPUTS)
    bigram = segscore.estimate_ngram_graph(invent_batch(points, 200)[2], LABELS)
    model, criterion = SegmentModel(), segscore.SemiMarkovLoss()
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    for step in range(steps):
        frames, lengths, transcripts = invent_batch(points, 16)
        loss = criterion(model(frames, lengths), transcripts, lengths, competing=bigram)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if step % 25 == 0:
            print(f"step {step:3}: loss {loss.item():.3f} for a frame")

    frames, lengths, transcripts = invent_batch(points, 100)
    with torch.no_grad():
        paths = segscore.semi_markov_search(model(frames, lengths), bigram, lengths).paths
    heard = [[unit for unit, _, _ in path.segments] for path in paths]
    right = sum(a == b for a, b in zip(heard, transcripts, strict=True)) / len(heard)
    print(f"{right:.0%} of new utterances have no error")
    print(f"{transcripts[0]} has the segments (label, start, duration) {paths[0].segments}")
    return right


if __name__ == "__main__":
    main()
