// Dense linear algebra for the tape, on row-major matrices of the modest sizes that priors have.

// out += sign * (weights . rows), for `count` rows that lie `width` apart. Sums stay in registers.
ALWAYS_INLINE void add_rows(npy_intp width, npy_intp count, double sign, const double *weights, const double *rows,
                            double *out) {
    if (width == 1) {
        *out += sign * dot(count, weights, rows);
        return;
    }
    npy_intp j = 0;
    for (; j + 4 * LANES <= width; j += 4 * LANES) {
        Lanes a = {}, b = {}, c = {}, d = {};
        const double *at = rows + j;
        for (npy_intp k = 0; k < count; k++, at += width) {
            const double w = weights[k];
            a += w * AT(at), b += w * AT(at + LANES), c += w * AT(at + 2 * LANES), d += w * AT(at + 3 * LANES);
        }
        AT(out + j) += sign * a, AT(out + j + LANES) += sign * b;
        AT(out + j + 2 * LANES) += sign * c, AT(out + j + 3 * LANES) += sign * d;
    }
    for (; j < width && width >= LANES; j += LANES) {
        const npy_intp from = std::min<npy_intp>(j, width - LANES);  // the last pass overlaps the one before
        Lanes even = {}, odd = {};
        const double *at = rows + from;
        npy_intp k = 0;
        for (; k + 1 < count; k += 2, at += 2 * width) even += weights[k] * AT(at), odd += weights[k + 1] * AT(at + width);
        if (k < count) even += weights[k] * AT(at);
        even += odd;
        for (npy_intp lane = j - from; lane < LANES; lane++) out[from + lane] += sign * even[lane];
    }
    for (; j < width; j++)
        for (npy_intp k = 0; k < count; k++) out[j] += sign * weights[k] * rows[k * width + j];
}

static void product(npy_intp height, npy_intp inner, npy_intp width, const double *a, const double *b, double *out) {
    std::fill(out, out + height * width, 0.0);
    for (npy_intp i = 0; i < height; i++) add_rows(width, inner, 1, a + i * inner, b, out + i * width);
}

// The lower factor, from the lower triangle. Like PyTensor's, it is all NaN unless the matrix is positive definite.
static void cholesky(npy_intp n, const double *a, double *out) {
    std::fill(out, out + n * n, 0.0);
    for (npy_intp j = 0; j < n; j++) {
        const double *pivot = out + j * n, square = a[j * n + j] - dot(j, pivot, pivot);
        if (!(square > 0)) return std::fill(out, out + n * n, (double)NAN);
        const double inverse = 1 / (out[j * n + j] = std::sqrt(square));
        for (npy_intp i = j + 1; i < n; i++) out[i * n + j] = (a[i * n + j] - dot(j, out + i * n, pivot)) * inverse;
    }
}

static void solve_triangular(npy_intp n, bool lower, npy_intp width, const double *a, const double *b, double *out) {
    std::copy(b, b + n * width, out);
    for (npy_intp done = 0; done < n; done++) {
        const npy_intp i = lower ? done : n - 1 - done, first = lower ? 0 : i + 1;
        double *row = out + i * width;
        const double inverse = 1 / a[i * n + i];
        add_rows(width, done, -1, a + i * n + first, out + first * width, row);
        for (npy_intp j = 0; j < width; j++) row[j] *= inverse;
    }
}
