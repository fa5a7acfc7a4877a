"""The fitting methods. Each is a Method: its solver, and all else that depends on the choice."""

from pln_cl._methods.base import Method
from pln_cl._methods.importance import Accelerated, Plain
from pln_cl._methods.mixed import Mixed
from pln_cl._methods.quadrature import Quadrature
from pln_cl._methods.variational import Variational

METHODS: dict[str, Method] = {
    method.name: method for method in (Accelerated(), Plain(), Variational(), Quadrature(), Mixed())
}
# Released names of methods that have been replaced.
FORMER_NAMES = {"nested-quadrature": "propagation"}
