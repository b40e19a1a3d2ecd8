// The map from whitened coordinates to a graph's own, and the pull-back of a gradient through it.
// The symbols are those of transport.py.

// A scale's offset, and its first two derivatives in t.
struct Bent {
    double delta, slope, bend;

    Bent(npy_intp scales, const double *row, const double *z, double skew) {
        const double t = dot(scales, row, z), square = dot(scales, row, row), root = std::sqrt(square + t * t);
        delta = t + skew * (root - std::sqrt(square));
        slope = 1 + skew * t / root;
        bend = skew * square / (root * root * root);
    }
};

static npy_intp count_groups(Integers group) {
    return group.size ? std::min<npy_intp>(*std::max_element(group.data, group.data + group.size) + 1, group.size) : 0;
}

static int transport_forward(Doubles z, Doubles centre, const Array<float> &basis, Doubles scale_basis,
                             Doubles skew, Doubles exponent, Doubles share, Doubles excess, Doubles knot, Doubles pull,
                             Integers group, Doubles x, Doubles log_jacobian, Doubles spread, Doubles carried) {
    const npy_intp n = z.size, scales = exponent.size, free = n - scales;
    if (centre.size != n || basis.size != n * n || scale_basis.size != scales * scales ||
        share.size != scales * free || excess.size != share.size ||
        pull.size != scales * knot.size * free || group.size != scales || skew.size != scales)
        return refuse("the transport's arrays do not match");
    std::vector<double> buffer(n + free, 0.0);
    double *__restrict w = buffer.data(), *__restrict shared = w + n, *__restrict log_precision = spread.data, total = 0;
    for (npy_intp g = 0; g < count_groups(group); g++) {
        double *__restrict mean = carried.data + (scales + g) * free, *__restrict p = mean + scales * free;
        std::fill(shared, shared + free, 0);
        for (npy_intp j = 0; j < scales; j++) {
            if (group[j] != g) continue;
            const Bent bent(scales, scale_basis.row(j), z.data + free, skew[j]);
            const double delta = w[free + j] = bent.delta;
            log_jacobian[0] += std::log(bent.slope);
            const double k = exponent[j], u = vector_exp(k * delta), *b = share.row(j), *r = excess.row(j);
            double *__restrict move = carried.data + j * free;
            for (npy_intp c = 0; c < knot.size; c++) {
                const double size = (u - 1) / k / (1 - knot[c] + knot[c] * u), *way = pull.data + (j * knot.size + c) * free;
                for (npy_intp i = 0; i < free; i++) move[i] += size * way[i];
            }
#pragma omp simd
            for (npy_intp i = 0; i < free; i++) {
                w[i] += move[i] * (1 - b[i] + b[i] * u);
                p[i] += b[i] * u;
                shared[i] += b[i];
                log_precision[i] += r[i] * delta;
            }
        }
        // log p = log1p(p - 1), turned round when p < 1 to keep the argument positive.
#pragma omp simd
        for (npy_intp i = 0; i < free; i++) {
            p[i] += shared[i] < 1 ? 1 - shared[i] : 0;
            const double inverse = 1 / p[i], size = vector_log1p(p[i] >= 1 ? p[i] - 1 : inverse - 1);
            log_precision[i] += p[i] >= 1 ? size : -size;
            mean[i] = w[i] *= inverse;
        }
    }
#pragma omp simd reduction(+ : total)
    for (npy_intp i = 0; i < free; i++) {
        total += log_precision[i];
        log_precision[i] = vector_exp(-0.5 * log_precision[i]);  // now the spread itself
        w[i] += z[i] * log_precision[i];
    }
    log_jacobian[0] -= 0.5 * total;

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
                              Doubles scale_basis, Doubles skew, Doubles exponent, Doubles share, Doubles excess, Doubles knot,
                              Doubles pull, Integers group, Doubles by_z) {
    const npy_intp n = z.size, scales = exponent.size, free = n - scales;
    if (gradient.size != n || spread.size != free || carried.size != 3 * share.size ||
        basis.size != n * n || scale_basis.size != scales * scales ||
        share.size != scales * free || excess.size != share.size ||
        pull.size != scales * knot.size * free || group.size != scales || skew.size != scales)
        return refuse("the transport's arrays do not match");
    std::vector<double> buffer(n + 3 * free, 0.0);
    double *__restrict by_w = buffer.data(), *__restrict by_log_p = by_w + n;
    double *__restrict by_p = by_log_p + free, *__restrict by_move = by_p + free;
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

    for (i = 0; i < free; i++) {
        by_z[i] = by_w[i] * spread[i];
        by_log_p[i] = -0.5 * (1 + by_z[i] * z[i]);
    }
    for (npy_intp g = count_groups(group) - 1; g >= 0; g--) {
        const double *mean = carried.data + (scales + g) * free, *p = mean + scales * free;
#pragma omp simd
        for (npy_intp m = 0; m < free; m++) {
            const double inverse = 1 / p[m];
            by_w[m] *= inverse;
            by_p[m] = by_log_p[m] * inverse - by_w[m] * mean[m];
        }
        for (npy_intp j = 0; j < scales; j++) {
            if (group[j] != g) continue;
            const Bent bent(scales, scale_basis.row(j), z.data + free, skew[j]);
            const double k = exponent[j], u = vector_exp(k * bent.delta);
            const double *b = share.row(j), *r = excess.row(j), *move = carried.data + j * free;
            double by_delta = by_w[free + j];
#pragma omp simd reduction(+ : by_delta)
            for (npy_intp m = 0; m < free; m++) {
                by_move[m] = by_w[m] * (1 - b[m] + b[m] * u);
                by_delta += r[m] * by_log_p[m] + (by_p[m] + by_w[m] * move[m]) * b[m] * k * u;
            }
            for (npy_intp c = 0; c < knot.size; c++) {
                const double q = 1 - knot[c] + knot[c] * u;
                by_delta += dot(free, by_move, pull.data + (j * knot.size + c) * free) * u / (q * q);
            }
            const double by_t = by_delta * bent.slope + bent.bend / bent.slope;
            for (npy_intp l = 0; l < scales; l++) by_z[free + l] += scale_basis.row(j)[l] * by_t;
        }
    }
    return 0;
}
