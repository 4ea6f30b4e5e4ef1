/* The fast twin of `portable` in fingerprint.py. It declares what it uses of Python's stable ABI and of DLPack 1, so that
   it needs no headers. The caller holds the GIL. */
#include <stdint.h>
#include <string.h>

typedef struct Object Object;
Object *PyObject_CallNoArgs(Object *), *PyIter_Next(Object *), *PyList_GetItem(Object *, intptr_t), *PyErr_Occurred(void);
Object *PyBytes_FromStringAndSize(const char *, intptr_t), *PyLong_FromSsize_t(intptr_t);
intptr_t PyList_Size(Object *);
char *PyBytes_AsString(Object *);
void Py_DecRef(Object *), *PyCapsule_GetPointer(Object *, const char *);

typedef struct {
    char *data;
    int32_t device_type, device, dimensions;
    uint8_t type, bits;
    uint16_t lanes;
    int64_t *shape, *strides;
    uint64_t offset;
} Tensor;
typedef struct { uint32_t major, minor; void *older, *unused[3]; int (*describe)(Object *, Tensor *); } Exchange;
enum { CPU = 1 };

static const Exchange *exchange;

/* Returns whether PyTorch's table of DLPack functions is one that this code can use. */
int connect_to(Object *capsule) {
    exchange = PyCapsule_GetPointer(capsule, "dlpack_exchange_api");
    return exchange && exchange->major == 1 && exchange->describe;
}

typedef struct { char *bytes; intptr_t room, size; } Print;

static void note(Print *print, const void *bytes, intptr_t size) {
    if (size && print->size + size <= print->room) memcpy(print->bytes + print->size, bytes, size);
    print->size += size;
}

static void note_view(Print *print, Object *view) {
    Object *iterator = PyObject_CallNoArgs(view), *item;
    if (!iterator) return;
    do note(print, (item = PyIter_Next(iterator), &item), sizeof item), Py_DecRef(item);
    while (item);
    Py_DecRef(iterator);
}

static void note_tensor(Print *print, Object *object) {
    Tensor tensor;
    if (exchange->describe(object, &tensor)) return;
    note(print, &tensor, (char *)&tensor.shape - (char *)&tensor);
    int64_t last = 0, empty = 0;
    for (int i = 0; i < tensor.dimensions; i++) {
        note(print, (int64_t[]){tensor.shape[i], tensor.strides[i]}, 2 * sizeof(int64_t));
        last += (tensor.shape[i] - 1) * tensor.strides[i], empty |= !tensor.shape[i];
    }
    if (tensor.device_type == CPU && !empty) note(print, tensor.data + tensor.offset, (last + 1) * tensor.bits / 8);
}

/* The fingerprint if it has this many bytes, or else how many it has. */
Object *fingerprint(Object *views, Object *tensors, intptr_t size) {
    Object *bytes = PyBytes_FromStringAndSize(0, size);
    if (!bytes) return 0;
    Print print = {PyBytes_AsString(bytes), size};
    for (intptr_t i = 0; i < PyList_Size(views) && !PyErr_Occurred(); i++) note_view(&print, PyList_GetItem(views, i));
    for (intptr_t i = 0; i < PyList_Size(tensors) && !PyErr_Occurred(); i++) note_tensor(&print, PyList_GetItem(tensors, i));
    if (print.size == size && !PyErr_Occurred()) return bytes;
    Py_DecRef(bytes);
    return PyErr_Occurred() ? 0 : PyLong_FromSsize_t(print.size);
}
