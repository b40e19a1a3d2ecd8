// Forward-backward over the latent counts of an autoregressive gamma process. See count_chain.py.
const npy_intp BLOCK = 24;

struct CountChain {
    Doubles node, start;
    Integers width;
    const npy_intp links;
    std::vector<double> log_gamma, weight, row;

    CountChain(Doubles node, Doubles start, Integers width)
        : node(node), start(start), width(width), links(node.shape[0]),
          log_gamma(2 * node.shape[1]), weight(node.shape[1]), row(node.shape[1]) {}

    bool broken() const {
        if (width.size != links || start.size != links - 1) return true;
        for (npy_intp x = 0; x < links; x++)
            if (width[x] < 1 || width[x] > node.shape[1]) return true;
        return false;
    }

    bool fits(Doubles table) const { return table.shape[0] == links && table.shape[1] == node.shape[1]; }

    double peak(npy_intp i, npy_intp size) const {
        double top = -INFINITY;
#pragma omp simd reduction(max : top)
        for (npy_intp j = 0; j < size; j++) top = std::max(top, weight[j] + log_gamma[i + j]);
        return top;
    }

    // Calls visit(i, left, size, terms, total, log_scale) for each state i of link x from `first` to before
    // `last`. terms[j] * exp(log_scale) is the weight of going on through state left + j of the next link.
    // A row follows from the one before by a product. Every BLOCK rows start afresh from logs, on the band
    // of states that matter; that band only moves up with i, so the block's first and last rows fix it.
    template <typename Visit>
    void rows(npy_intp x, const double *message, npy_intp first, npy_intp last, Visit visit) {
        const npy_intp next = width[x + 1];
        const double NEGLIGIBLE = 38;
        long double running = 0;
        for (npy_intp n = 0; n < width[x] + next; n++) log_gamma[n] = running, running += std::log(start[x] + n);
        for (npy_intp j = 0; j < next; j++) weight[j] = node.row(x + 1)[j] + message[j];
        for (npy_intp top = first; top < last; top += BLOCK) {
            const npy_intp bottom = std::min(top + BLOCK, last) - 1;
            double log_scale = peak(top, next);
            const double lowest = peak(bottom, next) - NEGLIGIBLE;
            npy_intp left = 0, right = next - 1;
            while (left < right && weight[left] + log_gamma[top + left] < log_scale - NEGLIGIBLE) left++;
            while (left < right && weight[right] + log_gamma[bottom + right] < lowest) right--;
            const int size = right - left + 1;
            double *terms = row.data();
            const double *own = &weight[left], *shared = &log_gamma[top + left];
#pragma omp simd
            for (int j = 0; j < size; j++) terms[j] = vector_exp(own[j] + shared[j] - log_scale);
            for (npy_intp i = top; i <= bottom; i++) {
                const double total = sum(size, terms), base = start[x] + i + left, shrink = 1 / total;
                visit(i, left, size, terms, total, log_scale);
                log_scale += std::log(total);
#pragma omp simd
                for (int j = 0; j < size; j++) terms[j] *= (base + j) * shrink;
            }
        }
    }
};

static int count_messages(Doubles node, Doubles start, Integers width, Doubles message, Doubles log_total) {
    CountChain chain(node, start, width);
    if (chain.broken()) return refuse("CountMessages: the shapes do not agree");
    for (npy_intp x = chain.links - 2; x >= 0; x--) {
        double *own = message.row(x);
        chain.rows(x, message.row(x + 1), 0, width[x],
                   [&](npy_intp i, npy_intp, int, double *, double total, double log_scale) {
                       own[i] = log_scale + std::log(total);
                   });
        const double offset = own[0];
        for (npy_intp i = 0; i < width[x]; i++) own[i] -= offset;
        log_total[0] += offset;
    }
    return 0;
}

typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
#define FOUR(pointer) (*(Four *)(pointer))

// Three rows of weights times a table of 16 columns, with the twelve sums held in registers.
ALWAYS_INLINE void mix_rows(int size, const double *weights, const double *table, double *out) {
    Four sums[3][4] = {};
    for (int j = 0; j < size; j++)
#pragma GCC unroll 4
        for (int k = 0; k < 4; k++) {
            const Four values = FOUR(table + 16 * j + 4 * k);
            sums[0][k] += weights[j] * values;
            sums[1][k] += weights[size + j] * values;
            sums[2][k] += weights[2 * size + j] * values;
        }
#pragma GCC unroll 12
    for (int k = 0; k < 12; k++) FOUR(out + 4 * k) = sums[k / 4][k % 4];
}

static int count_covariance(Doubles node, Doubles start, Integers width, Doubles message, Doubles probability,
                            Integers reach, Doubles covariance) {
    CountChain chain(node, start, width);
    if (chain.broken() || !chain.fits(message) || !chain.fits(probability))
        return refuse("CountCovariance: the shapes do not agree");
    // Entry (i, y) is E[N_y - mean | state i of the present link], stored in panels of 16 values of y.
    const npy_intp links = chain.links, panel = 16 * (node.shape[1] + 2), panels = links / 16 + 1;
    std::vector<double> later(panels * panel), now(panels * panel), block((BLOCK + 2) * node.shape[1]);
    npy_intp farthest = links - 1;
    for (npy_intp x = links - 1; x >= 0; x--) {
        farthest = std::min<npy_intp>(farthest, x + reach[0]);
        const double *p = probability.row(x);
        auto entry = [&](npy_intp i, npy_intp y) -> double & { return now[y / 16 * panel + 16 * i + y % 16]; };
        npy_intp first = 0, last = width[x];
        while (first < last && p[first] < 1e-15) first++;
        while (first < last && p[last - 1] < 1e-15) last--;
        for (npy_intp k = x / 16; k <= farthest / 16; k++) std::fill_n(&now[k * panel], 16 * width[x], 0.);
        if (x < farthest)
            chain.rows(x, message.row(x + 1), first, last,
                       [&](npy_intp i, npy_intp left, int size, double *terms, double total, double) {
                           const npy_intp place = (i - first) % BLOCK;
                           const double shrink = 1 / total;
                           double *own = &block[place * size];
#pragma omp simd
                           for (int j = 0; j < size; j++) own[j] = terms[j] * shrink;
                           if (place + 1 < BLOCK && i + 1 < last) return;
                           // A block shares one band, whose part of a panel then stays in the fastest cache.
                           std::fill_n(own + size, 2 * size, 0.);
                           for (npy_intp k = (x + 1) / 16; k <= farthest / 16; k++)
                               for (npy_intp r = 0; r <= place; r += 3)
                                   mix_rows(size, &block[r * size], &later[k * panel + 16 * left],
                                            &now[k * panel + 16 * (i - place + r)]);
                       });
        double mean = 0;
        for (npy_intp i = first; i < last; i++) mean += p[i] * i;
        for (npy_intp i = first; i < last; i++) entry(i, x) = i - mean;
        for (npy_intp k = x / 16; k <= farthest / 16; k++) {
            double totals[16] = {};
            for (npy_intp i = first; i < last; i++)
#pragma omp simd
                for (int y = 0; y < 16; y++) totals[y] += p[i] * (i - mean) * now[k * panel + 16 * i + y];
            for (npy_intp y = std::max(x, 16 * k); y <= std::min(farthest, 16 * k + 15); y++)
                covariance.row(x)[y] = covariance.row(y)[x] = totals[y % 16];
        }
        // The variance of a conditional mean only falls with distance, so a count once forgotten stays so.
        for (; farthest > x; farthest--) {
            double explained = 0;
            for (npy_intp i = first; i < last; i++) explained += p[i] * entry(i, farthest) * entry(i, farthest);
            if (explained > 1e-20 * covariance.row(farthest)[farthest]) break;
        }
        now.swap(later);
    }
    return 0;
}

static int count_draws(Doubles node, Doubles start, Integers width, Doubles message, Doubles uniform,
                       Integers state) {
    CountChain chain(node, start, width);
    if (chain.broken() || !chain.fits(message) || uniform.shape[0] != chain.links - 1)
        return refuse("CountDraws: the shapes do not agree");
    const npy_intp draws = uniform.shape[1];
    // The draws that stand at each state, as linked lists.
    std::vector<npy_intp> head(node.shape[1]), following(draws);
    std::vector<double> cumulative(node.shape[1]);
    for (npy_intp x = 0; x + 1 < chain.links; x++) {
        std::fill(head.begin(), head.end(), -1);
        npy_intp first = width[x], last = 0;
        for (npy_intp draw = 0; draw < draws; draw++) {
            const npy_intp i = state.row(x)[draw];
            following[draw] = head[i], head[i] = draw;
            first = std::min(first, i), last = std::max(last, i + 1);
        }
        chain.rows(x, message.row(x + 1), first, last,
                   [&](npy_intp i, npy_intp left, int size, double *terms, double, double) {
                       if (head[i] < 0) return;
                       double total = 0;
                       for (int j = 0; j < size; j++) cumulative[j] = total += terms[j];
                       for (npy_intp draw = head[i]; draw >= 0; draw = following[draw]) {
                           const double target = uniform.row(x)[draw] * total;
                           int j = 0;
                           for (int span = size; span > 1; span -= span / 2)
                               j += (cumulative[j + span / 2 - 1] <= target) * (span / 2);
                           state.row(x + 1)[draw] = left + j;
                       }
                   });
    }
    return 0;
}
