"""Tiny networks with random weights, and the real one where the hub gives it."""

import json

import pytest
import torch

from segscore.errors import InputError
from segscore.features.pretrained import open_pretrained

REAL = "facebook/wav2vec2-base-960h"
TOKENS = ["<pad>", "<s>", "</s>", "<unk>", "|", *"ETAONIHSRDLUMWCFGYPBVK'XJQZ"]


def tiny_network(folder, kind="Wav2Vec2ForCTC", seed=0, **changes):
    """Saved in `folder`. It has the real one's frames and tokens, 3 layers and 16 columns."""
    transformers = pytest.importorskip("transformers")
    made = getattr(transformers, kind)
    config = made.config_class(
        vocab_size=len(TOKENS), hidden_size=16, num_hidden_layers=3, num_attention_heads=2,
        intermediate_size=32, conv_dim=[8] * 7, num_conv_pos_embeddings=8,
        num_conv_pos_embedding_groups=2, **changes,
    )  # fmt: skip
    torch.manual_seed(seed)
    made(config).save_pretrained(folder)
    (folder / "vocab.json").write_text(json.dumps({token: i for i, token in enumerate(TOKENS)}))
    return folder


def real_network():
    try:
        return open_pretrained(REAL)
    except InputError as error:
        pytest.skip(str(error))
