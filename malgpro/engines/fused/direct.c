/* function(plan, rows, stream), with `self` = [simulate, torch.empty_like, torch.get_num_threads]. See direct.py. */

/* Null unless it is a contiguous float64 matrix on the CPU, with a row for each step. */
static double *numbers(Object *object, const Plan *plan) {
    Tensor x;
    if (describe(object, &x)) return PyErr_Clear(), (double *)0;
    if (!x.data || x.device_type != CPU || x.type != FLOAT || x.bits != 64 || x.dimensions != 2) return 0;
    if (x.shape[0] != plan->steps || x.shape[1] != plan->row) return 0;
    const int contiguous = (plan->steps == 1 || x.strides[0] == plan->row) && (plan->row == 1 || x.strides[1] == 1);
    return contiguous ? (double *)(x.data + x.offset) : 0;
}

static Object *function(Object *self, Object *const *arguments, intptr_t count) {
    Simulate *simulate = PyLong_AsVoidPtr(PyList_GetItem(self, 0));
    const Plan *plan = PyLong_AsVoidPtr(arguments[0]);
    const uint64_t stream = PyLong_AsUnsignedLongLong(arguments[2]);
    const double *rows = numbers(arguments[1], plan);
    if (!rows) return NONE;
    Object *threads = PyObject_CallNoArgs(PyList_GetItem(self, 2));
    if (!threads) return 0;
    const int thread_count = PyLong_AsSsize_t(threads);
    Py_DecRef(threads);
    Object *result = PyObject_CallFunctionObjArgs(PyList_GetItem(self, 1), arguments[1], (Object *)0);
    if (!result) return 0;
    double *gradient = numbers(result, plan);
    void *state = PyEval_SaveThread();
    const int failed = !gradient || simulate(plan, rows, stream, thread_count, gradient);
    PyEval_RestoreThread(state);
    return failed ? Py_DecRef(result), NONE : result;
}
