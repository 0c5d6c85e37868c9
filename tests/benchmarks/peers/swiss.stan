functions {
  // The states are everyone who has been infected, E, and I. Differences of the first keep their
  // digits, as those of S would not.
  vector seir(real t, vector y, real beta, real eta, real xi, real nu, real a, real gamma) {
    real forcing = eta + (1 - eta) * inv_logit(-xi * (t - 42 - nu));
    real infected = beta * forcing * (1 - y[1] / 8.57e6) * y[3];
    return [infected, infected - a * y[2], a * y[2] - gamma * y[3]]';
  }
}
data {
  array[131] int cases;
  real relative, absolute;
}
transformed data {
  array[132] real days = linspaced_array(132, 1, 132);
}
parameters {
  real<lower=0> beta, gamma, a, i0, e0, phi_inv, nu;
  real<lower=0, upper=1> rho, eta, xi_raw;
}
model {
  array[132] vector[3] y = ode_rk45_tol(seir, [i0 + e0, e0, i0]', 0, days, relative, absolute,
                                        200000, beta, eta, xi_raw + 0.5, nu, a, gamma);
  vector[132] onsets = to_vector(y[:, 1]) - to_vector(y[:, 2]);
  beta ~ normal(2, 1);
  [gamma, a] ~ normal(0.4, 0.5);
  [i0, e0] ~ normal(0, 10);
  phi_inv ~ exponential(5);
  nu ~ exponential(0.2);
  rho ~ beta(1, 2);
  eta ~ beta(2.5, 4);
  cases ~ neg_binomial_2(rho * (onsets[2:] - onsets[:131]), 1 / phi_inv);
  83 ~ binomial(775, (onsets[96] - y[96, 3]) / 8.57e6);
}
