// A cell's orthonormal polynomials of degree k − 2: the C twin of orthonormal.py.
// Needs polynomials.h.

enum { BQE_MODES = BQE_TERMS(BQE_ORDER - 2), BQE_GAUSS = BQE_ORDER - 1 };

// The means over the cell of the products of two monomials: the lower triangle.
static void bqe_gram(const bqe_frame* frame, double gram[BQE_MODES][BQE_MODES])
{
  // A triangle is a quadrilateral whose last two vertices coincide.
  const double(*c)[2] = frame->corners, *last = c[BQE_VERTICES - 1];
  double area = 0.0;
  BQE_ROLLED for (int q = 0; q < BQE_GAUSS * BQE_GAUSS; ++q)
  {
    const double s = bqe_gauss_points[q % BQE_GAUSS], t = bqe_gauss_points[q / BQE_GAUSS];
    double x[2], along_s[2], along_t[2], values[BQE_MODES];
    for (int k = 0; k < 2; ++k)
    {
      along_s[k] = (1 - t) * (c[1][k] - c[0][k]) + t * (last[k] - c[2][k]);
      along_t[k] = (1 - s) * (c[2][k] - c[0][k]) + s * (last[k] - c[1][k]);
      x[k] = c[0][k] + t * (c[2][k] - c[0][k]) + s * along_s[k];
    }
    const double weight = bqe_gauss_weights[0][q % BQE_GAUSS] * bqe_gauss_weights[0][q / BQE_GAUSS]
                          * (along_s[0] * along_t[1] - along_s[1] * along_t[0]);
    BQE_MONOMIALS(BQE_ORDER - 2, x[0], x[1], values, 1)
    for (int i = 0; i < BQE_MODES; ++i)
      for (int j = 0; j <= i; ++j)
        gram[i][j] += weight * values[i] * values[j];
    area += weight;
  }
  for (int i = 0; i < BQE_MODES; ++i)
    for (int j = 0; j <= i; ++j)
      gram[i][j] *= 1.0 / area;
}

// Cholesky's factor of the Gram matrix, with its diagonal inverted.
typedef struct
{
  double L[BQE_MODES][BQE_MODES];
} bqe_modes;

static void bqe_cholesky(double L[BQE_MODES][BQE_MODES])
{
  BQE_ROLLED for (int i = 0; i < BQE_MODES; ++i)
    BQE_ROLLED for (int j = 0; j <= i; ++j)
    {
      double rest = L[i][j];
      BQE_ROLLED for (int k = 0; k < j; ++k)
        rest -= L[i][k] * L[j][k];
      L[i][j] = j < i ? rest * L[j][j] : 1.0 / sqrt(rest);
    }
}

BQE_OUTLINED void bqe_make_modes(const bqe_frame* frame, bqe_modes* modes)
{
  bqe_gram(frame, memset(modes->L, 0, sizeof modes->L));
  bqe_cholesky(modes->L);
}

// Turn amounts of the orthonormal polynomials into coefficients, in place.
BQE_OUTLINED void bqe_combination(const bqe_modes* modes, bqe_lanes* restrict amounts)
{
  BQE_ROLLED for (int i = BQE_MODES - 1; i >= 0; --i)
  {
    const bqe_lanes amount = amounts[i] *= modes->L[i][i];
    BQE_ROLLED for (int j = 0; j < i; ++j)
      amounts[j] -= modes->L[i][j] * amount;
  }
}
