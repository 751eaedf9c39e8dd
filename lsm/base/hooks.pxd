# Where a checked build hands control to a simulator, and checks its invariants. In a release build
# all of this is compiled away.
#
# The simulator is the object `sys.lsm_controller`. It hears whether the caller has the GIL: the
# caller may then be within a step that counts on it, so no other thread of its process may go on.

cdef extern from *:
    """
    #ifdef LSM_CHECKED
    static inline double lsm_ask(const char* call, const char* format, ...) {
        int keeps_gil = PyGILState_Check();
        PyGILState_STATE gil = PyGILState_Ensure();
        PyObject *kind, *error, *traceback, *answer;
        va_list arguments;
        double number;
        PyErr_Fetch(&kind, &error, &traceback);
        va_start(arguments, format);
        answer = PyObject_CallMethod(
            PySys_GetObject("lsm_controller"), call, "iN", keeps_gil,
            Py_VaBuildValue(format, arguments));
        va_end(arguments);
        if (answer == NULL) Py_FatalError("the simulator failed");
        number = answer == Py_None ? 0 : PyFloat_AsDouble(answer);
        Py_DECREF(answer);
        PyErr_Restore(kind, error, traceback);
        PyGILState_Release(gil);
        return number;
    }
    #define LSM_IS_SIMULATED 1
    #define lsm_invariant(holds, rule) ((holds) ? (void)0 : Py_FatalError(rule))
    #else
    #define LSM_IS_SIMULATED 0
    #define lsm_ask(...) 0.0
    #define lsm_invariant(holds, rule) ((void)(rule))
    #endif
    #define lsm_step(verb, noun) ((void)lsm_ask("step", "(sssi)", verb, noun, __func__, __LINE__))
    #define lsm_committing(seq) ((void)lsm_ask("committing", "(K)", (unsigned long long)(seq)))
    #define lsm_simulated_time() lsm_ask("time", "()")
    #define lsm_simulated_wait(on, seconds) ((void)lsm_ask("wait", "(nd)", on, seconds))
    #define lsm_simulated_wake(on) ((void)lsm_ask("wake", "(n)", on))
    """
    const bint IS_SIMULATED "LSM_IS_SIMULATED"
    void invariant "lsm_invariant"(bint holds, const char* rule) noexcept nogil
    void step "lsm_step"(const char* verb, const char* noun) noexcept nogil
    void committing "lsm_committing"(unsigned long long seq) noexcept nogil
    double simulated_time "lsm_simulated_time"() noexcept nogil
    # What is waited `on` is an address in this process, or the number of a lock on the board.
    void simulated_wait "lsm_simulated_wait"(Py_ssize_t on, double seconds) noexcept nogil
    void simulated_wake "lsm_simulated_wake"(Py_ssize_t on) noexcept nogil
