"""Memoising the bookkeeping of Triton's interpreter, which takes most of its time. No kernel's arithmetic changes."""

import dataclasses

TESTED_VERSION = "3.7."  # any other version runs as it is, since these are its private functions


def speed_up_interpreter():
    import triton
    from triton.language import core
    from triton.runtime import interpreter

    if not triton.__version__.startswith(TESTED_VERSION):
        return
    builder = interpreter.interpreter_builder
    if not builder.options.debug:  # the overflow tests are then computed, but never asserted
        builder.options = dataclasses.replace(builder.options, sanitize_overflow=False)
    interpreter._get_np_dtype = _by_type_name(interpreter._get_np_dtype)
    _patch_language_once_a_launch(interpreter)

    make_block, make_tensor, blocks = core.block_type.__init__, core.tensor.__init__, {}

    def block(self, element_ty, shape):
        key = element_ty.name, *map(int, shape)
        if key not in blocks:
            make_block(self, element_ty, shape)
            blocks[key] = dict(vars(self))
        vars(self).update(blocks[key], element_ty=element_ty)

    @_by_type_name
    def attributes(kind):
        make_tensor(blank := object.__new__(core.tensor), None, kind)
        return vars(blank)

    def tensor(self, handle, type):
        vars(self).update(attributes(type), handle=handle, type=type, dtype=type.scalar)

    core.block_type.__init__, core.tensor.__init__ = block, tensor


def _by_type_name(function):
    results = {}

    def memoised(kind):
        if kind.name not in results:
            results[kind.name] = function(kind)
        return results[kind.name]

    return memoised


def _patch_language_once_a_launch(interpreter):
    """The interpreter patches all of `triton.language` again at each call of a library function such as `tl.sum`."""
    patch, launch, scopes = interpreter._patch_lang, interpreter.GridExecutor.__call__, {}

    def patch_once(function):
        if function.__module__ not in scopes:
            scopes[function.__module__] = patch(function)
        return scopes[function.__module__]

    def launch_afresh(*arguments, **options):
        scopes.clear()
        return launch(*arguments, **options)

    interpreter._patch_lang, interpreter.GridExecutor.__call__ = patch_once, launch_afresh
