"""Tiny networks with random weights, and the real one where the hub gives it."""

import json

import pytest
import torch

from segscore.errors import InputError
from segscore.features.pretrained import open_pretrained

REAL = "facebook/wav2vec2-base-960h"
TOKENS = ["<pad>", "<s>", "</s>", "<unk>", "|", *"ETAONIHSRDLUMWCFGYPBVK'XJQZ"]
SUBWORDS = ["<unk>", "▁a", "▁b", "▁ab", "a", "b", "▁", "<pad>"]
_SPECTRA = {
    "LasrForCTC": "LasrFeatureExtractor",
    "ParakeetForCTC": "ParakeetFeatureExtractor",
    "Wav2Vec2BertForCTC": "SeamlessM4TFeatureExtractor",
}
_BLOCKS = {"hidden_size": 16, "num_hidden_layers": 3, "num_attention_heads": 2}
_CONVOLUTIONS = {
    "conv_dim": [8] * 7,
    "num_conv_pos_embeddings": 8,
    "num_conv_pos_embedding_groups": 2,
}


def tiny_network(folder, kind="Wav2Vec2ForCTC", seed=0, **changes):
    """Saved in `folder`. It has the real one's frames, 3 layers and 16 columns."""
    transformers = pytest.importorskip("transformers")
    made = getattr(transformers, kind)
    sizes = _BLOCKS | {"intermediate_size": 32}
    if kind in ("ParakeetForCTC", "LasrForCTC"):
        sizes |= {"subsampling_conv_channels": 4, "initializer_range": 0.2} | changes
        config = made.config_class(
            vocab_size=len(SUBWORDS), pad_token_id=len(SUBWORDS) - 1, encoder_config=sizes
        )
        _save_subword_tokenizer(folder)
    else:
        sizes |= {} if "Bert" in kind else _CONVOLUTIONS
        config = made.config_class(vocab_size=len(TOKENS), **sizes | changes)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "vocab.json").write_text(json.dumps({t: i for i, t in enumerate(TOKENS)}))
    if kind in _SPECTRA:
        getattr(transformers, _SPECTRA[kind])().save_pretrained(folder)
    torch.manual_seed(seed)
    made(config).save_pretrained(folder)
    return folder


def _save_subword_tokenizer(folder):
    import tokenizers
    import transformers

    pieces = tokenizers.Tokenizer(tokenizers.models.BPE({t: i for i, t in enumerate(SUBWORDS)}, []))
    pieces.decoder = tokenizers.decoders.Metaspace()
    markers = {"pad_token": "<pad>", "unk_token": "<unk>"}
    transformers.ParakeetTokenizer(tokenizer_object=pieces, **markers).save_pretrained(folder)


def real_network():
    try:
        return open_pretrained(REAL)
    except InputError as error:
        pytest.skip(str(error))
