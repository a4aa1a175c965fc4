"""+Grid: the satellites ahead and behind in the plane, and the one abreast in each adjacent plane."""

from collections.abc import Sequence

from spacenet.topology.grid import Grid
from spacenet.topology.lattice import Lattice, Step
from spacenet.topology.planes import Shell
from spacenet.topology.window import Window

PLUS = (Step(planes=0, slots=1), Step(planes=1, slots=0))


class PlusGrid(Grid):
    def steps(self, shell: Shell, lattice: Lattice, window: Window) -> Sequence[Step]:
        return PLUS
