/* What a function needs to be called from Python and to read tensors. It is declared here, from Python's stable ABI and
   DLPack 1, so that no headers have to be installed. */
#include <stdint.h>

typedef struct Object Object;
typedef Object *Function(Object *self, Object *const *arguments, intptr_t count);
typedef struct { const char *name; Function *function; int flags; const char *doc; } Method;
enum { METH_FASTCALL = 0x80 };

Object *PyCFunction_NewEx(Method *, Object *, Object *), *PyObject_CallNoArgs(Object *), *PyIter_Next(Object *);
Object *PyObject_CallFunctionObjArgs(Object *, ...), *PyList_GetItem(Object *, intptr_t), *PyErr_Occurred(void);
Object *PyBytes_FromStringAndSize(const char *, intptr_t), *PyLong_FromSsize_t(intptr_t), *Py_BuildValue(const char *, ...);
intptr_t PyList_Size(Object *), PyLong_AsSsize_t(Object *);
int PyObject_IsTrue(Object *);
unsigned long long PyLong_AsUnsignedLongLong(Object *);
char *PyBytes_AsString(Object *);
void *PyCapsule_GetPointer(Object *, const char *), *PyLong_AsVoidPtr(Object *), *PyEval_SaveThread(void);
void PyEval_RestoreThread(void *), Py_DecRef(Object *), PyErr_Clear(void);
#define NONE Py_BuildValue("")

typedef struct {
    char *data;
    int32_t device_type, device, dimensions;
    uint8_t type, bits;
    uint16_t lanes;
    int64_t *shape, *strides;
    uint64_t offset;
} Tensor;
enum { CPU = 1, FLOAT = 2 };

static int (*describe)(Object *, Tensor *); /* If it fails, it returns -1 and raises an exception. */
static Function function;

/* `function` as a built-in, or None if PyTorch's table of DLPack functions is not one that this code can use. */
Object *make_function(Object *capsule, Object *self) {
    static Method method = {"function", function, METH_FASTCALL};
    const struct { uint32_t major, minor; void *older, *others[3], *describe; } *table =
        PyCapsule_GetPointer(capsule, "dlpack_exchange_api");
    if (!table) return 0;
    return table->major == 1 && (describe = table->describe) ? PyCFunction_NewEx(&method, self, 0) : NONE;
}
