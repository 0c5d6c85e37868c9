functions {
  // The states are everyone who has been infected since the start, E, and I.
  vector seir(real t, vector y, real beta) {
    real infected = beta * (1 - y[1] / 6e7) * y[3];
    return [infected, infected - y[2] / 3, y[2] / 3 - y[3] / 4]';
  }
}
data {
  array[147] int cases;
  vector[22] delay;
  real relative, absolute;
}
transformed data {
  array[7] real days = linspaced_array(7, 1, 7);
  matrix[147, 147] spread = rep_matrix(0, 147, 147);
  for (day in 1:147) for (lag in 0:min(21, day - 1)) spread[day, day - lag] = delay[lag + 1];
}
parameters {
  vector[20] levels;  // centred, since the data say much of each
  real<lower=0> k, beta, seed, sd_beta;
}
model {
  vector[21] path = append_row(log(beta), levels);
  vector[148] infected = rep_vector(0, 148);
  vector[3] state = [0, seed, seed]';
  for (week in 1:21) {
    array[7] vector[3] y = ode_rk45_tol(seir, state, 0, days, relative, absolute, 200000,
                                        exp(path[week]));
    infected[(7 * week - 5):(7 * week + 1)] = to_vector(y[:, 1]);
    state = y[7];
  }
  k ~ lognormal(3, 1);
  beta ~ lognormal(-1, 0.5);
  seed ~ lognormal(5, 1);
  sd_beta ~ normal(0, 0.2);
  levels ~ normal(path[:20], sd_beta);
  cases ~ neg_binomial_2(0.3 * spread * (infected[2:] - infected[:147]) + 0.01, k);
}
