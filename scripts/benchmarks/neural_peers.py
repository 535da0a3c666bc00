"""The peers of `neural`: decoders of a CTC network's scores, and other ways to run the network."""

import functools
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from segscore.models.ctc import CtcModel


def pyctcdecode(model: CtcModel, arpa: Path, words: list[str], logs: Any) -> dict[str, Any]:
    logging.getLogger("pyctcdecode").setLevel(logging.ERROR)
    from pyctcdecode import build_ctcdecoder

    names = model.tokens.names
    labels = [name if name[0] == "<" else name.upper() for name in names]  # as the LM has them
    decoder = build_ctcdecoder(labels, str(arpa), words, alpha=0.5, beta=0.5)
    return {"pyctcdecode": lambda: [decoder.decode(each.numpy()) for each in logs]}


def flashlight(model: CtcModel, arpa: Path, words: list[str], logs: Any) -> dict[str, Any]:
    from torchaudio.models.decoder import ctc_decoder

    lexicon = arpa.with_name("lexicon")
    lexicon.write_text("".join(f"{w} {' '.join(w)} |\n" for w in words))
    names = list(model.tokens.names)
    blank = names[model.tokens.blank]
    decoder = ctc_decoder(
        str(lexicon), names, str(arpa), beam_size=50, lm_weight=1, blank_token=blank
    )
    return {
        "torchaudio's `ctc_decoder`": lambda: [" ".join(decoder(x[None])[0][0].words) for x in logs]
    }


def load_plain(model: CtcModel) -> tuple[Any, Callable[[np.ndarray], Any]]:
    """Return the network in float32, and what makes its input, as transformers gives them."""
    import transformers

    folder = model.front_end.network.folder
    extractor = transformers.AutoFeatureExtractor.from_pretrained(folder)
    plain = transformers.AutoModelForCTC.from_pretrained(folder, dtype=torch.float32)
    return plain, functools.partial(extractor, sampling_rate=16000, return_tensors="pt")


def load_transformers(
    model: CtcModel, device: torch.device
) -> Callable[[np.ndarray], torch.Tensor]:
    plain, prepare = load_plain(model)
    plain.to(device)
    return torch.inference_mode()(lambda x: plain(**prepare(x).to(device)).logits[0].cpu())


def load_onnxruntime(model: CtcModel, folder: Path) -> Callable[[np.ndarray], torch.Tensor]:
    """The whole network exported, with its matrix products in int8 by ONNX Runtime's own tool."""
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime
    from onnxruntime.quantization import quantize_dynamic

    plain, prepare = load_plain(model)
    key = plain.main_input_name
    exported = folder / "float32.onnx"
    quantised = folder / "int8.onnx"
    example = prepare(np.zeros(32000, np.float32))[key]
    axes = {key: {1: "time"}}
    torch.onnx.export(
        plain, (example,), str(exported), input_names=[key], dynamic_axes=axes, dynamo=False
    )
    quantize_dynamic(exported, quantised, ["MatMul"], per_channel=True, reduce_range=True)
    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(quantised, settings, ["CPUExecutionProvider"])
    return lambda x: torch.from_numpy(session.run(None, {key: prepare(x)[key].numpy()})[0][0])
