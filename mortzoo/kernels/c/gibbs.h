// Metropolis-within-Gibbs sweeps for Poisson Lee-Carter with age factors. ../gibbs.py lays out the arguments,
// and ../gibbs_reference.py makes the same moves in NumPy.

enum { OFF, PAPER, OTHER };
const int FACTORS = 2, FACTOR_MOVES = 4;

// Every Hastings correction and Jacobian passes through here.
ALWAYS_INLINE double hastings(double log_ratio) { return log_ratio; }

ALWAYS_INLINE double square(double x) { return x * x; }
ALWAYS_INLINE double normal_cdf(double z) { return std::erfc(-z * M_SQRT1_2) / 2; }
ALWAYS_INLINE double logit(double p) { return std::log(p / (1 - p)); }

// Newton steps from zero never overshoot, since the cdf bends towards its limits on either side.
static double normal_quantile(double p) {
    double z = 0;
    for (int i = 0; i < 60; i++) {
        const double step = (normal_cdf(z) - p) * 2.5066282746310002 * std::exp(z * z / 2);
        z -= step;
        if (std::fabs(step) < 1e-8) break;
    }
    return z;
}

static void exponentials(npy_intp n, const double *values, double *out) {
#pragma omp simd
    for (npy_intp i = 0; i < n; i++) out[i] = vector_exp(values[i]);
}

struct Sweep {
    typedef std::vector<double> Vector;
    // Ages, values of kappa, that number padded to whole vectors, and groups; then where each block's slots start.
    const npy_intp X, K, W, G, BETA, KAPPA, DRIFT, SIGMA, THETA, ROTATION, SHIFT, SIGMA_WALK, FACTOR_MOVE;
    double *state, *alpha, *beta, *kappa, *accepted, *tried;
    const npy_int64 *kind, *order;
    const double *first, *second, *scale, *jump, *slack;
    // Grids of width W, with no exposure in the padding: exp(beta kappa) now and as proposed, and the exposure
    // times every other part of the rate.
    Vector exposure, trend, proposed, weight;
    // Deaths by cell, by group and age, and by age; exposure times trend by group and age.
    Vector deaths, group_deaths, age_deaths, expected;
    // exp(alpha), and each group's factors.
    Vector level, factors;
    Vector by_age, trial, centre, moment, lift, growth, gain_by_age, index, by_year, gain_by_year;

    Sweep(Doubles counts, Doubles exposures)
        : X(counts.shape[1]), K(counts.shape[2]), W((K + LANES - 1) / LANES * LANES), G(counts.shape[0]), BETA(X),
          KAPPA(2 * X), DRIFT(KAPPA + K), SIGMA(DRIFT + 1), THETA(SIGMA + 1), ROTATION(THETA + FACTORS * (X + 2)),
          SHIFT(ROTATION + X / 2), SIGMA_WALK(SHIFT + 1), FACTOR_MOVE(SIGMA_WALK + 1), exposure(G * X * W),
          trend(X * W), proposed(X * W), weight(X * W), deaths(X * W), group_deaths(G * X), age_deaths(X),
          expected(G * X), level(X), factors(G * X, 1), by_age(X), trial(X), centre(X), moment(X), lift(X), growth(X),
          gain_by_age(X), index(W), by_year(W), gain_by_year(W) {
        for (npy_intp row = 0; row < G * X; row++) {
            age_deaths[row % X] += group_deaths[row] = sum(K, counts.data + row * K);
            for (npy_intp k = 0; k < K; k++) deaths[row % X * W + k] += counts[row * K + k];
            std::copy_n(exposures.data + row * K, K, &exposure[row * W]);
        }
    }

    // Where the log factors of group g start; their sigma and rho follow. Group 0 has none.
    npy_intp factor(npy_intp g) const { return THETA + (g - 1) * (X + 2); }
    double factor_at(npy_intp g, npy_intp x) const { return factors[g * X + x]; }
    double step(npy_intp slot) const { return scale[slot] * jump[slot]; }

    bool accept(npy_intp slot, double log_ratio) {
        const bool yes = log_ratio > -slack[slot];
        tried[slot]++;
        accepted[slot] += yes;
        return yes;
    }

    void fill(Vector &grid, const double *loadings, const double *values) {
        std::copy_n(values, K, index.data());
        for (npy_intp x = 0; x < X; x++)
            for (npy_intp k = 0; k < W; k += LANES) AT(&grid[x * W + k]) = loadings[x] * AT(&index[k]);
        exponentials(X * W, grid.data(), grid.data());
    }

    double row_dot(const double *a, const double *b) const {
        Lanes total = {};
        for (npy_intp k = 0; k < W; k += LANES) total += AT(a + k) * AT(b + k);
        return across(total);
    }

    void sum_over_years() {
        for (npy_intp g = 0; g < G; g++)
            for (npy_intp x = 0; x < X; x++) expected[g * X + x] = row_dot(&exposure[(g * X + x) * W], &trend[x * W]);
    }

    void refresh_level() { exponentials(X, alpha, level.data()); }
    void refresh_factors(npy_intp g) { exponentials(X, state + factor(g), &factors[g * X]); }

    void weigh() {
        for (npy_intp x = 0; x < X; x++) {
            const double *own = &exposure[x * W], size = level[x];
            const double one = G > 1 ? factor_at(1, x) : 0, two = G > 1 ? factor_at(2, x) : 0;
            const npy_intp next = G > 1 ? X * W : 0;
            for (npy_intp k = 0; k < W; k += LANES)
                AT(&weight[x * W + k]) = size * (AT(own + k) + one * AT(own + next + k) + two * AT(own + 2 * next + k));
        }
    }

    // The change in the log prior of alpha when it moves, given exp(move).
    double alpha_gain(npy_intp x, double move, double times) const {
        if (kind[0] == PAPER) return first[x] * move - second[x] * level[x] * (times - 1);
        return -move * (alpha[x] - first[x] + move / 2) / square(second[x]);
    }

    void update_alpha() {
        for (npy_intp x = 0; x < X; x++) {
            double total = 0;
            for (npy_intp g = 0; g < G; g++) total += factor_at(g, x) * expected[g * X + x];
            if (kind[0] == PAPER) {
                alpha[x] = jump[x] - std::log(second[x] + total);
                continue;
            }
            const double move = step(x), times = vector_exp(move), more = total * level[x] * (times - 1);
            if (accept(x, age_deaths[x] * move - more + alpha_gain(x, move, times))) alpha[x] += move;
        }
        refresh_level();
    }

    // The fall in one age's expected deaths under the proposed trend, with that age's level multiplied by `times`.
    double row_fall(npy_intp x, double times) const {
        Lanes total = {};
        for (npy_intp k = x * W; k < (x + 1) * W; k += LANES)
            total += AT(&weight[k]) * (AT(&trend[k]) - times * AT(&proposed[k]));
        return across(total);
    }

    void update_beta() {
        // The jump is a von Mises-Fisher draw about the first axis, which a reflection takes to beta.
        const double *draw = jump + BETA, sign = beta[0] < 0 ? -1 : 1;
        const double along = (dot(X, beta, draw) + sign * draw[0]) / (1 + sign * beta[0]);
        for (npy_intp x = 0; x < X; x++) trial[x] = sign * (along * (beta[x] + (x ? 0 : sign)) - draw[x]);
        const double length = std::sqrt(dot(X, trial.data(), trial.data()));
        for (npy_intp x = 0; x < X; x++) trial[x] /= length;
        fill(proposed, trial.data(), kappa);  // also leaves kappa, padded, in `index`
        double gain = 0;
        for (npy_intp x = 0; x < X; x++)
            gain += (row_dot(&deaths[x * W], index.data()) + first[BETA + x]) * (trial[x] - beta[x]) + row_fall(x, 1);
        if (!accept(BETA, sum(X, trial.data()) > 0 ? gain : -INFINITY)) return;
        std::copy_n(trial.data(), X, beta);
        trend.swap(proposed);
    }

    // The change in the walk's log density when the step into kappa[k] grows by `move`.
    double walk_gain(npy_intp k, double move) const {
        return -move * (kappa[k] - kappa[k - 1] - state[DRIFT] + move / 2) / square(state[SIGMA]);
    }

    void update_kappa() {
        double *gain = gain_by_year.data(), *next = by_year.data();
        for (npy_intp k = 0; k < K; k++) next[k] = kappa[k] + (k ? step(KAPPA + k) : 0);
        fill(proposed, beta, next);
        for (npy_intp k = 0; k < K; k++) index[k] = next[k] - kappa[k];
        for (npy_intp k = 0; k < W; k += LANES) {
            Lanes loaded = {}, fall = {};
            for (npy_intp x = 0, cell = k; x < X; x++, cell += W) {
                loaded += beta[x] * AT(&deaths[cell]);
                fall += AT(&weight[cell]) * (AT(&trend[cell]) - AT(&proposed[cell]));
            }
            AT(gain + k) = loaded * AT(&index[k]) + fall;
        }
        // Odd years and then even ones, which the walk leaves independent of each other.
        for (npy_intp start = 1; start <= 2; start++)
            for (npy_intp k = start; k < K; k += 2) {
                const double move = next[k] - kappa[k];
                if (!accept(KAPPA + k, gain[k] + walk_gain(k, move) + (k + 1 < K ? walk_gain(k + 1, -move) : 0))) continue;
                kappa[k] = next[k];
                for (npy_intp x = 0; x < X; x++) trend[x * W + k] = proposed[x * W + k];
            }
    }

    void update_drift() {
        const double prior = 1 / square(second[DRIFT]), own = 1 / square(state[SIGMA]), precision = prior + (K - 1) * own;
        state[DRIFT] = (prior * first[DRIFT] + own * (kappa[K - 1] - kappa[0])) / precision + jump[DRIFT] / std::sqrt(precision);
    }

    bool within(npy_intp slot, double value) const { return value > first[slot] && value < second[slot]; }

    void update_sigma() {
        double half = 0;
        for (npy_intp k = 1; k < K; k++) half += square(kappa[k] - kappa[k - 1] - state[DRIFT]) / 2;
        const double draw = std::sqrt(half) * std::exp(-jump[SIGMA] / 2), now = state[SIGMA];
        if (within(SIGMA, draw)) {
            state[SIGMA] = draw;
            return;
        }
        // The chance of a draw beyond the bounds does not depend on sigma, so another move may stand in.
        const double move = step(SIGMA_WALK), next = now * std::exp(move);
        const double gain = half * (1 / square(now) - 1 / square(next)) - (K - 1) * move + hastings(move);
        if (accept(SIGMA_WALK, within(SIGMA, next) ? gain : -INFINITY)) state[SIGMA] = next;
    }

    // The correlation of a log factor with the one before it.
    double link(npy_intp at, npy_intp x, double rho) const {
        return x == 0 ? 0 : first[at + x] == 1 ? rho : std::pow(rho, first[at + x]);
    }

    // The log density of the autoregression at one age, less its normalising constant.
    double chain_term(npy_intp at, npy_intp x, const double *path, double sigma, double rho) const {
        const double r = link(at, x, rho), mean = -square(sigma) / 2;
        return -square(path[x] - mean - (x ? r * (path[x - 1] - mean) : 0)) / (2 * square(sigma) * (1 - r * r));
    }

    double chain_density(npy_intp at, const double *path, double sigma, double rho) const {
        const double mean = -square(sigma) / 2;
        double total = chain_term(at, 0, path, sigma, rho) - X * std::log(sigma), squares = 0, neighbours = 0;
        for (npy_intp x = 1; x < X; x++) {
            if (first[at + x] == 1) squares += square(path[x] - mean - rho * (path[x - 1] - mean)), neighbours++;
            else total += chain_term(at, x, path, sigma, rho) - std::log(1 - square(link(at, x, rho))) / 2;
        }
        return total - (squares / (square(sigma) * (1 - rho * rho)) + neighbours * std::log(1 - rho * rho)) / 2;
    }

    double factor_gain(npy_intp g, npy_intp x, double now, double next) const {
        return group_deaths[g * X + x] * (next - now) - by_age[x] * (vector_exp(next) - vector_exp(now));
    }

    double rho_prior(npy_intp slot, double rho) const {
        return -square((logit(rho) - first[slot]) / second[slot]) / 2 - std::log(rho * (1 - rho));
    }

    void update_factors(npy_intp g) {
        const npy_intp at = factor(g);
        double *path = state + at;
        for (npy_intp x = 0; x < X; x++) by_age[x] = level[x] * expected[g * X + x];
        if (kind[at] == PAPER)
            for (npy_intp x = 0; x < X; x++) path[x] = std::max(jump[at + x] - std::log(second[at + x] + by_age[x]), -700.);
        if (kind[at] == OTHER) update_chain(g);
        if (kind[at + X]) update_chain_sigma(at);
        if (kind[at + X + 1]) update_chain_rho(at);
        for (int which = 0; which < FACTOR_MOVES; which++) move_chain(g, which);
        refresh_factors(g);
    }

    void update_chain(npy_intp g) {
        const npy_intp at = factor(g);
        double *path = state + at;
        const double sigma = path[X], rho = path[X + 1];
        auto near = [&](npy_intp x) {
            return chain_term(at, x, path, sigma, rho) + (x + 1 < X ? chain_term(at, x + 1, path, sigma, rho) : 0);
        };
        for (npy_intp start = 0; start < 2; start++)
            for (npy_intp x = start; x < X; x += 2) {
                // The proposal keeps the factor's mean. The densities here are of the factor, not of its log.
                const double now = path[x], move = step(at + x) - square(scale[at + x]) / 2, before = near(x);
                path[x] += move;
                const double gain = factor_gain(g, x, now, path[x]) + near(x) - before - move;
                if (!accept(at + x, gain + hastings(2 * move))) path[x] = now;
            }
    }

    void update_chain_sigma(npy_intp at) {
        double *path = state + at, &sigma = path[X];
        // A move of log sigma², on which a uniform sigma puts the density 1/sigma.
        const double move = step(at + X) - square(scale[at + X]) / 2, next = sigma * std::exp(move / 2), rho = path[X + 1];
        const double gain = chain_density(at, path, next, rho) - chain_density(at, path, sigma, rho) - move / 2;
        if (accept(at + X, within(at + X, next) ? gain + hastings(2 * move) : -INFINITY)) sigma = next;
    }

    void update_chain_rho(npy_intp at) {
        const npy_intp slot = at + X + 1;
        double *path = state + at, &rho = state[slot];
        const double s = scale[slot], sigma = path[X];
        auto mass = [&](double about) { return normal_cdf((1 - about) / s) - normal_cdf(-about / s); };
        const double next = rho + s * normal_quantile(normal_cdf(-rho / s) + mass(rho) * normal_cdf(jump[slot]));
        const double gain = chain_density(at, path, sigma, next) - chain_density(at, path, sigma, rho) +
                            rho_prior(slot, next) - rho_prior(slot, rho);
        if (accept(slot, gain + hastings(std::log(mass(rho) / mass(next))))) rho = next;
    }

    // Moves of a whole chain: its level, its roughness, sigma against rho, and its spread.
    void move_chain(npy_intp g, int which) {
        const npy_intp at = factor(g), slot = FACTOR_MOVE + (g - 1) * FACTOR_MOVES + which;
        if (!kind[slot]) return;
        double *path = state + at;
        const double move = step(slot), stretch = std::exp(move), sigma = path[X], rho = path[X + 1];
        double next_sigma = sigma, next_rho = rho, from = 0, to = 0, by = 1, jacobian = 0, gain = 0;
        if (which == 0) to = move;
        if (which == 1) from = to = sum(X, path) / X, by = stretch, jacobian = (X - 1) * move;
        if (which >= 2) next_sigma *= stretch, jacobian = move;
        if (which == 3) from = -square(sigma) / 2, to = -square(next_sigma) / 2, by = stretch, jacobian += X * move;
        if (which == 1 || which == 2) {
            next_rho = 1 / (1 + std::exp((which == 1 ? 2 : -2) * move - logit(rho)));
            jacobian += std::log(next_rho * (1 - next_rho) / (rho * (1 - rho)));
            gain = rho_prior(at + X + 1, next_rho) - rho_prior(at + X + 1, rho);
        }
        const npy_intp ages = X;
#pragma omp simd reduction(+ : gain)
        for (npy_intp x = 0; x < ages; x++) {
            trial[x] = to + by * (path[x] - from);
            gain += factor_gain(g, x, path[x], trial[x]);
        }
        gain += chain_density(at, trial.data(), next_sigma, next_rho) - chain_density(at, path, sigma, rho);
        if (!accept(slot, which < 2 || within(at + X, next_sigma) ? gain + hastings(jacobian) : -INFINITY)) return;
        std::copy_n(trial.data(), X, path);
        path[X] = next_sigma, path[X + 1] = next_rho;
    }

    // Turn each of a random set of pairs of beta, while alpha keeps each age's mean log rate.
    void rotate_pairs() {
        for (npy_intp k = 0; k < K; k++) by_year[k] = square(index[k] = kappa[k]);
        for (npy_intp x = 0; x < X; x++) {
            moment[x] = row_dot(&deaths[x * W], index.data());
            centre[x] = kind[0] ? moment[x] / (age_deaths[x] + 1) : 0;
            by_age[x] = row_dot(&deaths[x * W], by_year.data()) - centre[x] * moment[x] + second[BETA];
            trial[x] = beta[x];
        }
        for (npy_intp pair = 0; pair < X / 2; pair++) {
            const npy_intp i = order[2 * pair], j = order[2 * pair + 1];
            // Nothing in the angle's spread is changed by the turn, so the proposal is symmetric.
            const double precision = (by_age[i] + by_age[j]) * (square(beta[i]) + square(beta[j])) / 2;
            const double tangent = step(ROTATION + pair) / std::sqrt(precision + 1) / 2, norm = 1 + square(tangent);
            const double cosine = (2 - norm) / norm, sine = 2 * tangent / norm;
            trial[i] = cosine * beta[i] - sine * beta[j], trial[j] = sine * beta[i] + cosine * beta[j];
        }
        fill(proposed, trial.data(), kappa);
        for (npy_intp x = 0; x < X; x++) lift[x] = (beta[x] - trial[x]) * centre[x];
        exponentials(X, lift.data(), growth.data());
        for (npy_intp x = 0; x < X; x++) {
            gain_by_age[x] = (moment[x] + first[BETA + x]) * (trial[x] - beta[x]) + lift[x] * age_deaths[x] +
                             row_fall(x, growth[x]) + (kind[0] ? alpha_gain(x, lift[x], growth[x]) : 0);
        }
        for (npy_intp pair = 0; pair < X / 2; pair++) {
            const npy_intp i = order[2 * pair], j = order[2 * pair + 1];
            if (!accept(ROTATION + pair, gain_by_age[i] + gain_by_age[j])) trial[i] = beta[i], trial[j] = beta[j];
        }
        if (!(sum(X, trial.data()) > 0)) return;
        for (npy_intp x = 0; x < X; x++) {
            if (trial[x] == beta[x]) continue;
            alpha[x] += lift[x];
            beta[x] = trial[x];
            std::copy_n(&proposed[x * W], W, &trend[x * W]);
        }
        refresh_level();
    }

    // Shift all kappa but the first against alpha, which changes the first year's rates alone.
    void shift_kappa() {
        const double move = step(SHIFT);
        double gain = walk_gain(1, move);
        for (npy_intp x = 0; x < X; x++) lift[x] = -beta[x] * move;
        exponentials(X, lift.data(), growth.data());
        for (npy_intp x = 0; x < X; x++) {
            double mean = 0;
            for (npy_intp g = 0; g < G; g++) mean += factor_at(g, x) * exposure[(g * X + x) * W];
            gain += deaths[x * W] * lift[x] - mean * level[x] * (growth[x] - 1) + alpha_gain(x, lift[x], growth[x]);
        }
        if (!accept(SHIFT, gain)) return;
        for (npy_intp x = 0; x < X; x++) alpha[x] += lift[x];
        for (npy_intp k = 1; k < K; k++) kappa[k] += move;
        refresh_level();
        fill(trend, beta, kappa);
    }

    void run() {
        sum_over_years();
        if (kind[0]) update_alpha();
        for (npy_intp g = 1; g < G; g++) update_factors(g);
        weigh();
        if (kind[BETA]) update_beta();
        if (kind[KAPPA]) update_kappa();
        if (kind[DRIFT]) update_drift();
        if (kind[SIGMA]) update_sigma();
        if (kind[ROTATION]) rotate_pairs();
        if (kind[SHIFT]) shift_kappa();
    }
};

static int gibbs(Doubles start, Integers kind, Doubles prior, Doubles scale, Doubles deaths, Doubles exposure,
                 Doubles jump, Doubles slack, Integers order, Doubles state, Doubles accepted, Doubles tried) {
    if (deaths.shape[1] < 2 || deaths.shape[2] < 2 || (deaths.shape[0] != 1 && deaths.shape[0] != 1 + FACTORS) ||
        exposure.size != deaths.size)
        return refuse("GibbsSweeps: the counts need one or three groups, two ages and two years");
    Sweep sweep(deaths, exposure);
    const npy_intp slots = sweep.FACTOR_MOVE + FACTORS * FACTOR_MOVES, count = jump.shape[0];
    if (start.size != sweep.ROTATION || kind.size != slots || prior.size != 2 * slots || scale.size != slots ||
        jump.size != count * slots || slack.size != jump.size || order.size != count * sweep.X)
        return refuse("GibbsSweeps: the arguments do not fit one layout");
    for (npy_intp i = 0; i < order.size; i++)
        if (order[i] < 0 || order[i] >= sweep.X) return refuse("GibbsSweeps: an order must list the ages");
    std::copy_n(start.data, start.size, state.data);
    sweep.state = sweep.alpha = state.data, sweep.beta = state.data + sweep.BETA, sweep.kappa = state.data + sweep.KAPPA;
    sweep.accepted = accepted.data, sweep.tried = tried.data, sweep.kind = kind.data, sweep.scale = scale.data;
    sweep.first = prior.data, sweep.second = prior.data + slots;
    sweep.fill(sweep.trend, sweep.beta, sweep.kappa);
    sweep.refresh_level();
    for (npy_intp g = 1; g < sweep.G; g++) sweep.refresh_factors(g);
    for (npy_intp i = 0; i < count; i++) {
        sweep.jump = jump.data + i * slots, sweep.slack = slack.data + i * slots, sweep.order = order.data + i * sweep.X;
        sweep.run();
    }
    return 0;
}
