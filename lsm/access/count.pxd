from lsm.state.partition cimport Lens
from lsm.state.pins cimport Pin
from lsm.state.scan cimport TreeScan
from lsm.state.tip cimport Tip
from sstable.run cimport Run

cdef size_t count_keys(Tip tip, Pin pin, Lens lens, bytes start, bytes stop) except? 0
cdef bint is_alone(TreeScan scan, Run run) except -1
cdef size_t count_scanned(TreeScan scan) except? 0
