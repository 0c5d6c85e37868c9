functions {
  vector sir(real t, vector y, real beta, real gamma) {
    real infected = beta * y[1] * y[2] / 763;
    return [-infected, infected - gamma * y[2]]';
  }
}
data {
  array[14] int in_bed;
  real relative, absolute;
}
transformed data {
  array[14] real days = linspaced_array(14, 1, 14);
}
parameters {
  real<lower=0> beta, gamma, phi_inv;
}
model {
  array[14] vector[2] y = ode_rk45_tol(sir, [762, 1]', 0, days, relative, absolute, 200000, beta, gamma);
  beta ~ normal(2, 1);
  gamma ~ normal(0.4, 0.5);
  phi_inv ~ exponential(5);
  in_bed ~ neg_binomial_2(y[:, 2], 1 / phi_inv);
}
