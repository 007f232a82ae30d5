// An element on a mesh with Lagrange geometry: straight cells go to ../element.h, whose place this
// then takes. Needs the element's own header here, which defines:
//
//   bqe_curved_cell            all that depends on the nodes alone, starting with its frame;
//   bqe_complete_curved_cell   which works out what follows the frame;
//   bqe_curved_sources, bqe_curved_expand, bqe_curved_expand_transposed, as for straight cells.

typedef struct
{
  union
  {
    bqe_frame frame;
    bqe_cell straight;
    bqe_curved_cell curved;
  };
  int is_curved;
} bqe_any_cell;

BQE_OUTLINED void bqe_make_curved_cell(const bqe_real* coordinate_dofs, bqe_any_cell* cell)
{
  bqe_boundary boundary;
  bqe_make_curved_frame(coordinate_dofs, &cell->frame);
  bqe_make_boundary(&cell->frame, &boundary);
  bqe_complete_curved_cell(&boundary, &cell->curved);
}

BQE_OUTLINED void bqe_make_any_cell(const bqe_real* coordinate_dofs, bqe_any_cell* cell)
{
  const int off = bqe_find_shifts(coordinate_dofs, cell->frame.shifts);
  cell->frame.is_shifted = off, cell->is_curved = off & BQE_OFF_ON_EDGES;
  if (cell->is_curved)
    bqe_make_curved_cell(coordinate_dofs, cell);
  else
    bqe_make_cell(coordinate_dofs, &cell->straight);
}

BQE_OUTLINED void bqe_curved_function(const bqe_curved_cell* cell, const bqe_lanes* dofs,
                                      int spacing, bqe_polynomial* out)
{
  bqe_lanes sources[BQE_CURVED_SOURCES];
  bqe_curved_sources(cell, dofs, sources);
  bqe_curved_expand(cell, sources, spacing, out);
}

BQE_OUTLINED void bqe_curved_functional(const bqe_curved_cell* cell, bqe_polynomial* moments,
                                        bqe_row out)
{
  bqe_lanes shares[BQE_CURVED_SOURCES];
  double weights[BQE_CURVED_SOURCES];
  bqe_curved_expand_transposed(cell, moments, shares);
  BQE_ROLLED for (int i = 0; i < BQE_CURVED_SOURCES; ++i)
    weights[i] = bqe_sum(shares[i]);
  BQE_ROLLED for (int g = 0; g < BQE_GROUPS; ++g)
  {
    bqe_lanes dofs[BQE_DOFS], sources[BQE_CURVED_SOURCES], sum = {0.0};
    bqe_units(g, dofs);
    bqe_curved_sources(cell, dofs, sources);
    BQE_ROLLED for (int i = 0; i < BQE_CURVED_SOURCES; ++i)
      sum += weights[i] * sources[i];
    out[g] = sum;
  }
}

static inline void bqe_any_function(const bqe_any_cell* cell, const bqe_lanes* dofs, int spacing,
                                    bqe_polynomial* out)
{
  if (cell->is_curved)
    bqe_curved_function(&cell->curved, dofs, spacing, out);
  else
    bqe_function(&cell->straight, dofs, spacing, out);
}

static inline void bqe_any_functional(const bqe_any_cell* cell, bqe_polynomial* moments,
                                      bqe_row out)
{
  if (cell->is_curved)
    bqe_curved_functional(&cell->curved, moments, out);
  else
    bqe_functional(&cell->straight, moments, out);
}

#define bqe_cell bqe_any_cell
#define bqe_make_cell bqe_make_any_cell
#define bqe_function bqe_any_function
#define bqe_functional bqe_any_functional
