// The vector element on a curved cell. Needs ../brinkman.h and scalar.h, and see element.h.
// Here rate × offset does not meet the ties by itself, so the curl makes up for it.

enum { BQE_CURVED_SOURCES = BQE_EQUATIONS + BQE_MODES };

typedef struct
{
  bqe_cell base; // Without its factors.
  bqe_elimination factors;
  bqe_four radial[BQE_SLOPES][BQE_MODES]; // Each edge's slope functionals of monomial × offset.
} bqe_curved_cell;

static inline void bqe_complete_curved_cell(const bqe_boundary* boundary, bqe_curved_cell* cell)
{
  const bqe_frame* frame = &cell->base.frame;
  const double determinant = bqe_cross(frame->matrix[0], frame->matrix[1]);
  cell->base.per_area = 1.0 / (determinant * bqe_make_curved_modes(boundary, &cell->base.modes));
  bqe_factorise_curved(frame, boundary, &cell->factors);

  memset(cell->radial, 0, sizeof cell->radial);
  BQE_ROLLED for (int slope = 0; slope < BQE_SLOPES; ++slope)
  {
    bqe_four weights[BQE_EDGE_POINTS][2], values[BQE_MODES];
    bqe_gradient_weights(frame, boundary, slope, weights);
    BQE_ROLLED for (int q = 0; q < BQE_EDGE_POINTS; ++q)
    {
      // The offset, turned as a curl is into a gradient, is the determinant times (−y, x).
      const bqe_four* x = boundary->points[q];
      const bqe_four weight = determinant * (x[0] * weights[q][1] - x[1] * weights[q][0]);
      BQE_MONOMIALS(BQE_ORDER - 2, x[0], x[1], values, 1)
      for (int m = 0; m < BQE_MODES; ++m)
        cell->radial[slope][m] += weight * values[m];
    }
  }
}

BQE_OUTLINED void bqe_curved_sources(const bqe_curved_cell* cell, const bqe_lanes* dofs,
                                     bqe_lanes* restrict out)
{
  bqe_lanes *const rate = out + BQE_EQUATIONS, w = {0.0};
  bqe_rate(&cell->base, dofs, rate);
  BQE_ROLLED for (int i = 0; i < BQE_VERTICES; ++i)
  {
    const int e = bqe_cycle_edges[i];
    bqe_stream_vertex_data(&cell->base.frame, dofs, rate, bqe_cycle[i], w, out);
    BQE_ROLLED for (int slope = 0; slope < BQE_SLOPES; ++slope)
    {
      bqe_lanes amount = {0.0};
      if (!bqe_is_tie[slope])
        amount = slope < BQE_ORDER ? dofs[BQE_EDGE_DOF(e, slope)]
                                   : -dofs[BQE_EDGE_DOF(e, BQE_MOMENTS + slope - BQE_ORDER)];
      for (int m = 0; m < BQE_MODES; ++m)
        amount -= cell->radial[slope][m][e] * rate[m];
      if (slope)
        out[BQE_EQUATION(e, slope)] = amount;
      else
        w += (double)bqe_edge_sense[e] * amount;
    }
  }
}

static inline void bqe_curved_expand(const bqe_curved_cell* cell, const bqe_lanes* sources,
                                     int spacing, bqe_polynomial* out)
{
  bqe_polynomial w;
  bqe_least_solve(&cell->factors, sources, w);
  bqe_velocity(&cell->base.frame, &w, sources + BQE_EQUATIONS, spacing, out);
}

static inline void bqe_curved_expand_transposed(const bqe_curved_cell* cell,
                                                bqe_polynomial* moments, bqe_lanes* out)
{
  bqe_polynomial w;
  bqe_velocity_transposed(&cell->base.frame, moments, w, out + BQE_EQUATIONS);
  bqe_least_solve_transposed(&cell->factors, w, out);
}
