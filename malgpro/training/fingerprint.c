/* The fast twin of `portable` in fingerprint.py. */
#include <string.h>

typedef struct { char *bytes; intptr_t room, size; } Print;

static void note(Print *print, const void *bytes, intptr_t size) {
    if (size && print->size + size <= print->room) memcpy(print->bytes + print->size, bytes, size);
    print->size += size;
}

static void note_view(Print *print, Object *view) {
    Object *iterator = PyObject_CallNoArgs(view), *item;
    if (!iterator) return;
    do {
        item = PyIter_Next(iterator);
        note(print, &item, sizeof item); /* The null at the end, too, so that no item can move to the next view. */
        Py_DecRef(item);
    } while (item);
    Py_DecRef(iterator);
}

static void note_tensor(Print *print, Object *object) {
    Tensor tensor;
    if (describe(object, &tensor)) return;
    note(print, &tensor, (char *)&tensor.shape - (char *)&tensor);
    int64_t last = 0, empty = 0;
    for (int i = 0; i < tensor.dimensions; i++) {
        note(print, (int64_t[]){tensor.shape[i], tensor.strides[i]}, 2 * sizeof(int64_t));
        last += (tensor.shape[i] - 1) * tensor.strides[i], empty |= !tensor.shape[i];
    }
    if (tensor.device_type == CPU && !empty) note(print, tensor.data + tensor.offset, (last + 1) * tensor.bits / 8);
}

/* function(views, tensors, size) gives the fingerprint if it has this many bytes, or else how many it has. */
static Object *function(Object *self, Object *const *arguments, intptr_t count) {
    const intptr_t size = PyLong_AsSsize_t(arguments[2]);
    Object *views = arguments[0], *tensors = arguments[1], *bytes = PyBytes_FromStringAndSize(0, size);
    if (!bytes) return 0;
    Print print = {PyBytes_AsString(bytes), size};
    for (intptr_t i = 0; i < PyList_Size(views) && !PyErr_Occurred(); i++) note_view(&print, PyList_GetItem(views, i));
    for (intptr_t i = 0; i < PyList_Size(tensors) && !PyErr_Occurred(); i++) note_tensor(&print, PyList_GetItem(tensors, i));
    if (print.size == size && !PyErr_Occurred()) return bytes;
    Py_DecRef(bytes);
    return PyErr_Occurred() ? 0 : PyLong_FromSsize_t(print.size);
}
