"""Load a design together with the initial weights that it refers to."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from repair_cli.errors import FileError, MismatchError
from repair_cli.evidence.design.file import Design, read_design
from repair_cli.evidence.design.from_inputs import design_of, weight_test
from repair_cli.evidence.design.initial import initial_digest, redraw
from repair_cli.evidence.design.prefixes import aligned
from repair_cli.formats.checkpoint import checkpoint_paths, open_checkpoint
from repair_cli.formats.data import DataOptions, read_data
from repair_cli.formats.source import PathLike
from repair_cli.formats.tensors import Store
from repair_cli.options import require
from repair_cli.report import DataReport


@dataclass(kw_only=True)
class LoadedDesign:
    """The initial weights are opened on first use, since a model that has its digests never needs them."""

    design: Design
    path: Path
    init: PathLike | None
    stack: ExitStack
    data: DataReport | None = None  # how the inputs were read, if the design was built on the spot

    @property
    def paths(self) -> list[Path]:
        return [self.path, *(checkpoint_paths(self.init) if self.init else ())]

    @cached_property
    def initial(self) -> Store | None:
        if self.init is None:
            return redraw(self.design)
        if not os.path.exists(self.init):
            raise FileError(f"the initial weights are not at {self.init}; give their file with --init")
        initial = self.stack.enter_context(open_checkpoint(self.init))
        initial.require_whole()
        if self.data is None and initial_digest(initial, self.design.layers) != self.design.init_digest:
            raise MismatchError(f"{self.init} does not have the digest that the design records; give the right --init")
        return initial


@contextmanager
def design_on_the_spot(
    inputs: PathLike, options: DataOptions, init: PathLike | None, model: Store
) -> Iterator[LoadedDesign]:
    """Its layers are yet to be found."""
    dataset = read_data(inputs, options, is_weight=weight_test((), model.tensors))
    with ExitStack() as stack:
        loaded = LoadedDesign(
            design=design_of(dataset, (), None), path=Path(inputs), init=init, stack=stack, data=dataset.report
        )
        if loaded.initial and aligned(loaded.initial, model.tensors).tensors.keys().isdisjoint(model.tensors):
            raise MismatchError(f"{init} has no tensor of the model; give the checkpoint that training began with")
        yield loaded


@contextmanager
def load_design(path: PathLike, init: PathLike | None) -> Iterator[LoadedDesign]:
    design = read_design(path)
    require(
        init is None or design.init_path, f"{path} refers to no initial checkpoint; give --init to `design` instead"
    )
    with ExitStack() as stack:
        loaded = LoadedDesign(design=design, path=Path(path), init=init, stack=stack)
        if init is not None:
            loaded.initial  # noqa: B018  (a wrong --init is an error even if no layer needs it)
        elif design.init_path is not None:
            loaded.init = os.path.normpath(os.path.join(os.path.realpath(Path(path).parent), design.init_path))
        yield loaded
