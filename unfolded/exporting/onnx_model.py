"""An exported program as an ONNX model."""

from importlib.util import find_spec

import torch
from torch import Tensor
from torch.export import ExportedProgram

from unfolded.errors import UnfoldedError
from unfolded.exporting.program import failing_in_one_line, trace
from unfolded.exporting.real_graph import RealGraph

EXTRA = ("onnx", "onnxscript", "onnxruntime")


def check_onnx(precision: torch.dtype) -> None:
    if missing := [name for name in EXTRA if find_spec(name) is None]:
        raise UnfoldedError(f"domain=grid writes ONNX, which needs {missing[0]}: pip install {' '.join(EXTRA)}")
    if precision != torch.float32:
        raise UnfoldedError(
            "domain=grid writes ONNX, whose runtime convolves in single precision: use precision=single"
        )


def to_onnx(program: ExportedProgram, example: Tensor) -> bytes:
    """The model, from `grid` to `llr`. It has run once, as a runtime lacks some operators in some precisions."""
    import onnxruntime

    from unfolded.exporting.onnx_linalg import OPSET, TRANSLATIONS

    with failing_in_one_line("ONNX", "export unfolded_net, or use domain=samples"):
        exported = torch.onnx.export(
            trace(RealGraph(program), example),
            input_names=["grid"],
            output_names=["llr"],
            opset_version=OPSET,
            custom_translation_table=TRANSLATIONS,
            dynamo=True,
            optimize=False,
            verbose=False,
        )
        assert exported is not None
        graph = exported.model.graph
        for value in (*graph.inputs, *graph.outputs):
            assert value.shape is not None
            value.shape = type(value.shape)(["batch", *value.shape[1:]])
        for node in graph.all_nodes():
            node.metadata_props.clear()  # stack traces, which would be most of the file
        model = exported.model_proto.SerializeToString()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 4
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"]).run(None, {"grid": example.numpy()})
    return model
