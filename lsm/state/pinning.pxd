from lsm.state.pins cimport Pin
from lsm.state.tip cimport Tip

cpdef Pin pin_present(Tip tip, bint shareable=*, bint feed=*)
cpdef Pin pin_twin(Tip tip, Pin pin, bint is_view=*)
cdef void register(Tip tip, Pin pin, Pin twin) noexcept
