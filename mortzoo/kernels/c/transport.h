// The map from whitened coordinates to a graph's own, and the pull-back of a gradient through it.
// The symbols are those of transport.py.

static int transport_forward(Doubles z, Doubles centre, const Array<float> &basis, Doubles scale_basis,
                             Doubles exponent, Doubles share, Doubles drift, Doubles knot, Doubles pull,
                             Integers order, Doubles x, Doubles log_jacobian, Doubles spread, Doubles carried) {
    const npy_intp n = z.size, scales = exponent.size, free = n - scales;
    if (centre.size != n || basis.size != n * n || scale_basis.size != scales * scales ||
        share.size != scales * free || drift.size != share.size ||
        pull.size != scales * knot.size * free || order.size != scales)
        return refuse("the transport's arrays do not match");
    std::vector<double> buffer(n, 0.0);
    double *__restrict w = buffer.data(), *__restrict log_precision = spread.data, total = 0;
    for (npy_intp turn = 0; turn < scales; turn++) {
        const npy_intp j = order[turn];
        double delta = 0, *__restrict kept = carried.row(j);
        for (npy_intp l = 0; l < scales; l++) delta += scale_basis.row(j)[l] * z[free + l];
        w[free + j] = delta;
        const double k = exponent[j], u = vector_exp(k * delta);
        const double *b = share.row(j), *r = drift.row(j);
        // log q = log1p(b (u - 1)), turned round when u < 1 to keep the argument positive.
#pragma omp simd
        for (npy_intp i = 0; i < free; i++) {
            const double q = 1 - b[i] + b[i] * u, inverse = 1 / q;
            const double size = vector_log1p(q >= 1 ? q - 1 : inverse - 1);
            log_precision[i] += (q >= 1 ? size : -size) + r[i] * delta;
            kept[i] = w[i] *= inverse;
        }
        for (npy_intp c = 0; c < knot.size; c++) {
            const double move = (u - 1) / k / (1 - knot[c] + knot[c] * u), *g = pull.data + (j * knot.size + c) * free;
            for (npy_intp i = 0; i < free; i++) w[i] += move * g[i];
        }
    }
#pragma omp simd reduction(+ : total)
    for (npy_intp i = 0; i < free; i++) {
        total += log_precision[i];
        log_precision[i] = vector_exp(-0.5 * log_precision[i]);  // now the spread itself
        w[i] += z[i] * log_precision[i];
    }
    log_jacobian[0] = -0.5 * total;

    double *__restrict out = x.data;
    npy_intp i = 0;
    for (; i + 4 <= n; i += 4) {  // four directions a pass, to spare loads and stores
        const float *a = basis.row(i), *b = a + n, *c = b + n, *d = c + n;
        const double wa = w[i], wb = w[i + 1], wc = w[i + 2], wd = w[i + 3];
        npy_intp m = 0;
        for (; m + LANES <= n; m += LANES)
            AT(out + m) += wa * WIDENED(a + m) + wb * WIDENED(b + m) + wc * WIDENED(c + m) + wd * WIDENED(d + m);
        for (; m < n; m++) out[m] += wa * a[m] + wb * b[m] + wc * c[m] + wd * d[m];
    }
    for (; i < n; i++)
        for (npy_intp m = 0; m < n; m++) out[m] += w[i] * basis.row(i)[m];
    for (npy_intp m = 0; m < n; m++) out[m] += centre[m];
    return 0;
}

static int transport_pullback(Doubles gradient, Doubles z, Doubles spread, Doubles carried, const Array<float> &basis,
                              Doubles scale_basis, Doubles exponent, Doubles share, Doubles drift, Doubles knot,
                              Doubles pull, Integers order, Doubles by_z) {
    const npy_intp n = z.size, scales = exponent.size, free = n - scales;
    if (gradient.size != n || spread.size != free || basis.size != n * n || scale_basis.size != scales * scales ||
        share.size != scales * free || drift.size != share.size ||
        pull.size != scales * knot.size * free || order.size != scales)
        return refuse("the transport's arrays do not match");
    std::vector<double> buffer(n, 0.0);
    double *__restrict by_w = buffer.data();
    const double *in = gradient.data;
    npy_intp i = 0;
    for (; i + 4 <= n; i += 4) {
        const float *a = basis.row(i), *b = a + n, *c = b + n, *d = c + n;
        Lanes sa = {}, sb = {}, sc = {}, sd = {};
        npy_intp m = 0;
        for (; m + LANES <= n; m += LANES) {
            const Lanes g = AT(in + m);
            sa += g * WIDENED(a + m), sb += g * WIDENED(b + m), sc += g * WIDENED(c + m), sd += g * WIDENED(d + m);
        }
        for (; m < n; m++) sa[0] += in[m] * a[m], sb[0] += in[m] * b[m], sc[0] += in[m] * c[m], sd[0] += in[m] * d[m];
        by_w[i] = across(sa), by_w[i + 1] = across(sb), by_w[i + 2] = across(sc), by_w[i + 3] = across(sd);
    }
    for (; i < n; i++)
        for (npy_intp m = 0; m < n; m++) by_w[i] += basis.row(i)[m] * in[m];

    for (i = 0; i < free; i++) by_z[i] = by_w[i] * spread[i];
    for (npy_intp turn = scales - 1; turn >= 0; turn--) {
        const npy_intp j = order[turn];
        double delta = 0, by_delta = by_w[free + j];
        for (npy_intp l = 0; l < scales; l++) delta += scale_basis.row(j)[l] * z[free + l];
        const double k = exponent[j], u = vector_exp(k * delta);
        const double *b = share.row(j), *r = drift.row(j);
        for (npy_intp c = 0; c < knot.size; c++) {
            const double q = 1 - knot[c] + knot[c] * u;
            by_delta += dot(free, by_w, pull.data + (j * knot.size + c) * free) * u / (q * q);
        }
        const double *kept = carried.row(j);
#pragma omp simd reduction(+ : by_delta)
        for (npy_intp m = 0; m < free; m++) {
            const double inverse = 1 / (1 - b[m] + b[m] * u), growth = b[m] * k * u * inverse;
            by_delta -= 0.5 * (growth + r[m]) * (1 + by_z[m] * z[m]) + by_w[m] * kept[m] * growth;
            by_w[m] *= inverse;
        }
        for (npy_intp l = 0; l < scales; l++) by_z[free + l] += scale_basis.row(j)[l] * by_delta;
    }
    return 0;
}
