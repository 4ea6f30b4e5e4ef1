/* function(plan, rows, stream, proceed), with `self` = [simulate_into, torch.empty_like, torch.get_num_threads]. See direct.py. */

/* Null unless it is a contiguous float64 matrix on the CPU, with a row for each step. */
static double *numbers(Object *object, const Plan *plan) {
    Tensor x;
    if (describe(object, &x)) return PyErr_Clear(), (double *)0;
    if (!x.data || x.device_type != CPU || x.type != FLOAT || x.bits != 64 || x.dimensions != 2) return 0;
    if (x.shape[0] != plan->steps || x.shape[1] != plan->row) return 0;
    const int contiguous = (plan->steps == 1 || x.strides[0] == plan->row) && (plan->row == 1 || x.strides[1] == 1);
    return contiguous ? (double *)(x.data + x.offset) : 0;
}

typedef struct { Output output; const Plan *plan; Object *proceed, *empty_like, *rows, *result; void *thread; } Chores;

/* What needs Python is done while the helpers work. Then other Python threads may run. */
static int do_chores(Output *output) {
    Chores *chores = (Chores *)output;
    Object *answer = PyObject_CallNoArgs(chores->proceed);
    const int proceed = answer && PyObject_IsTrue(answer) > 0;
    Py_DecRef(answer);
    if (proceed) chores->result = PyObject_CallFunctionObjArgs(chores->empty_like, chores->rows, (Object *)0);
    if (chores->result) output->gradient = numbers(chores->result, chores->plan);
    chores->thread = PyEval_SaveThread();
    return output->gradient != 0;
}

static Object *function(Object *self, Object *const *arguments, intptr_t count) {
    Simulate *simulate = PyLong_AsVoidPtr(PyList_GetItem(self, 0));
    Chores chores = {{0, do_chores}, PyLong_AsVoidPtr(arguments[0]), arguments[3], PyList_GetItem(self, 1), arguments[1]};
    const double *rows = numbers(chores.rows, chores.plan);
    if (!rows) return NONE;
    Object *threads = PyObject_CallNoArgs(PyList_GetItem(self, 2));
    if (!threads) return 0;
    const int thread_count = PyLong_AsSsize_t(threads);
    Py_DecRef(threads);
    const int failed = simulate(chores.plan, rows, PyLong_AsUnsignedLongLong(arguments[2]), thread_count, &chores.output);
    if (chores.thread) PyEval_RestoreThread(chores.thread);
    if (!failed) return chores.result;
    Py_DecRef(chores.result);
    return PyErr_Occurred() ? 0 : NONE;
}
