// The scalar element's equations on a curved cell: the C twin of curved.py.
// Needs boundary.h and elimination.h.

// An edge's slope functionals, those along it first. All but the very first are equations.
enum { BQE_SLOPES = 2 * BQE_ORDER - 1 };

#define BQE_EQUATION(e, slope) (3 * BQE_VERTICES + (e) * (BQE_SLOPES - 1) + (slope) - 1)

// One slope functional of each edge, as weights of the gradient in the frame's coordinates.
BQE_OUTLINED void bqe_gradient_weights(const bqe_frame* frame, const bqe_boundary* boundary,
                                       int slope, bqe_four out[BQE_EDGE_POINTS][2])
{
  // The direction of the derivative: γ′, or γ′ turned to the right in the physical cell.
  const double(*A)[2] = frame->matrix, (*K)[2] = frame->inverse;
  BQE_ROLLED for (int k = 0; k < 2; ++k)
  {
    double turn[2];
    for (int j = 0; j < 2; ++j)
      turn[j] = slope < BQE_ORDER ? j == k : K[k][0] * A[1][j] - K[k][1] * A[0][j];
    bqe_four sum = {0.0};
    BQE_ROLLED for (int q = 0; q < BQE_EDGE_POINTS; ++q)
    {
      const bqe_four* t = boundary->tangents[q];
      sum += out[q][k] = bqe_edge_weights[slope][q] * (turn[0] * t[0] + turn[1] * t[1]);
    }
    // A tie acts on the gradient less its mean at the two ends.
    if (bqe_is_tie[slope])
      out[0][k] -= 0.5 * sum, out[BQE_EDGE_POINTS - 1][k] -= 0.5 * sum;
  }
}

// Write an equation for each lane, `step` apart: a weighted sum of gradients at some points.
BQE_OUTLINED void bqe_write_gradients(int count, bqe_four weights[][2],
                                      bqe_four monomials[][BQE_ALL], int step, bqe_equation* first)
{
  // The moments of each component, in blocks that stay in registers. The last one overshoots.
  enum { BLOCK = 5, USED = BQE_TERMS(BQE_DEGREE - 1) };
  bqe_four moments[BQE_ALL][2];
  BQE_ROLLED for (int m = 0; m < USED; m += BLOCK)
  {
    bqe_four sums[BLOCK][2] = {{{0.0}}};
    BQE_ROLLED for (int q = 0; q < count; ++q)
      BQE_UNROLL for (int b = 0; b < BLOCK; ++b)
        BQE_UNROLL for (int k = 0; k < 2; ++k)
          sums[b][k] += weights[q][k] * monomials[q][m + b];
    BQE_UNROLL for (int b = 0; b < BLOCK; ++b)
      moments[m + b][0] = sums[b][0], moments[m + b][1] = sums[b][1];
  }
  BQE_ROLLED for (int total = 0, m = 0; total < BQE_DEGREE; ++total)
  {
    bqe_four carried = {0.0};
    BQE_ROLLED for (; m < BQE_TERMS(total); ++m)
    {
      const bqe_four sum = carried + moments[m][0];
      for (int e = 0; e < BQE_VERTICES; ++e)
        first[e * step].entries[BQE_FIRST + m + total + 1] = sum[e];
      carried = moments[m][1];
    }
    for (int e = 0; e < BQE_VERTICES; ++e)
      first[e * step].entries[BQE_FIRST + m + total + 1] = carried[e];
  }
}

static void bqe_factorise_curved(const bqe_frame* frame, const bqe_boundary* boundary,
                                 bqe_elimination* factors)
{
  bqe_equation* const equations = memset(factors->equations, 0, sizeof factors->equations);
  bqe_four corners[2] = {{0.0}}, monomials[BQE_EDGE_POINTS][BQE_ALL];
  for (int v = 0; v < BQE_VERTICES; ++v)
    corners[0][v] = frame->corners[v][0], corners[1][v] = frame->corners[v][1];
  bqe_monomials_at_four(corners, *monomials);
  BQE_ROLLED for (int m = 0; m < BQE_ALL; ++m)
    for (int v = 0; v < BQE_VERTICES; ++v)
      equations[3 * v].entries[BQE_FIRST + m] = monomials[0][m][v];
  bqe_four axes[3] = {{0.0}, {1.0, 1.0, 1.0, 1.0}, {0.0}};
  BQE_ROLLED for (int k = 0; k < 2; ++k)
    bqe_write_gradients(1, (bqe_four(*)[2])(axes + 1 - k), monomials, 3, equations + 1 + k);

  BQE_ROLLED for (int q = 0; q < BQE_EDGE_POINTS; ++q)
    bqe_monomials_at_four(boundary->points[q], monomials[q]);
  BQE_ROLLED for (int slope = 1; slope < BQE_SLOPES; ++slope)
  {
    bqe_four weights[BQE_EDGE_POINTS][2];
    bqe_gradient_weights(frame, boundary, slope, weights);
    bqe_write_gradients(BQE_EDGE_POINTS, weights, monomials, BQE_SLOPES - 1,
                        equations + BQE_EQUATION(0, slope));
  }
  factors->num_data = BQE_EQUATIONS;
  bqe_factorise_equations(factors);
}
