// How a kernel sees its NumPy arguments: contiguous data and a shape. A scalar is array[0].
#include <cmath>
#include <cstring>
#include <initializer_list>
#include <vector>

template <typename T> struct Array {
    T *data;
    const npy_intp *shape;
    npy_intp size;

    T &operator[](npy_intp index) const { return data[index]; }
    T *row(npy_intp index) const { return data + index * shape[1]; }

    void view(PyArrayObject *array) {
        data = (T *)PyArray_DATA(array);
        shape = PyArray_DIMS(array);
        size = PyArray_SIZE(array);
    }
};
typedef const Array<double> &Doubles;
typedef const Array<npy_int64> &Integers;

// Holds a contiguous copy for as long as the call lasts, if the argument needs one.
template <typename T> struct Input : Array<T> {
    PyArrayObject *held;

    Input(PyArrayObject *array, int &failed) : held(PyArray_GETCONTIGUOUS(array)) {
        if (held) this->view(held);
        else failed = 1;
    }
    ~Input() { Py_XDECREF(held); }
};

// Gives a zeroed output, reusing the last call's storage when it fits.
template <typename T>
static int allocate(Array<T> &output, PyArrayObject *&storage, int type, std::initializer_list<npy_intp> shape) {
    if (storage && PyArray_ISCARRAY(storage) && PyArray_CompareLists(PyArray_DIMS(storage), shape.begin(), shape.size())) {
        std::memset(PyArray_DATA(storage), 0, PyArray_NBYTES(storage));
    } else {
        Py_XDECREF(storage);
        storage = (PyArrayObject *)PyArray_ZEROS(shape.size(), shape.begin(), type, 0);
        if (!storage) return 1;
    }
    output.view(storage);
    return 0;
}

static inline int refuse(const char *message) {
    PyErr_SetString(PyExc_ValueError, message);
    return 1;
}
