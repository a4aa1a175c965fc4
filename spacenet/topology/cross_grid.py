"""×Grid: in each adjacent plane, the nearest satellite ahead and the nearest behind."""

from collections.abc import Sequence

from spacenet.topology.grid import Grid
from spacenet.topology.lattice import Lattice, Step
from spacenet.topology.planes import Shell
from spacenet.topology.window import Window


class CrossGrid(Grid):
    def steps(self, shell: Shell, lattice: Lattice, window: Window) -> Sequence[Step]:
        """Whole diagonals, one place ahead and one behind, would split an even shell like a chessboard.

        The last step is for ports that have no plane to point at, as beside a seam.
        """
        return Step(planes=1, slots=0.5), Step(planes=1, slots=-0.5), Step(planes=0, slots=1)
