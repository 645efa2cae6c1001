"""What a design reads from a project: its blocks, their wiring, and the plant's parameters."""

from typing import TypeVar

from scanrig import Block, InputError, Parameters, Plant
from scanrig.core.errors import Problem, ProblemsError
from scanrig.core.wiring import validate
from scanrig.project.loading import Project

Found = TypeVar("Found", bound=Block)


class Survey:
    """A project's blocks, built. Its errors are `ProblemsError`s, which lack the file's name."""

    def __init__(self, project: Project) -> None:
        self.project = project
        program = project.new_program()
        self._blocks = {name: runner.block for name, runner in program.runners.items()}
        self._writers = program.writers

    def blocks(self, kind: type[Found]) -> dict[str, Found]:
        """The blocks of one class, by name."""
        return {name: block for name, block in self._blocks.items() if isinstance(block, kind)}

    def source(self, block: Block, port: str) -> Block | None:
        """The block that writes the tag on an input."""
        return self._blocks.get(self._writers.get(block.wired[port].tag, ""))

    def plant(self) -> tuple[type[Plant], Parameters]:
        """The plant's class and parameters. It is not built: a design may be why it cannot be."""
        spec, catalog = self.project.spec.plant, self.project.catalog
        if spec is None:
            raise self.problem("plant", "is missing; a design needs a [plant] table as its model")
        try:
            plant = catalog.plant(spec.type)
        except InputError as error:
            raise self.problem("plant.type", str(error)) from None
        return plant, validate(plant, spec.params, "plant.params", catalog)

    def problem(self, key: str, message: str) -> ProblemsError:
        """An error at one key of the project."""
        return ProblemsError(Problem(key, message))
