"""The table of routes: every job, and the methods that can do it, in the order that they are asked.

``model/routing.py`` says how one is chosen, and ``model/jobs.py`` what each job takes and gives. A
route's thresholds stand beside its function.
"""

from __future__ import annotations

from .dense import conversion, frames, generators
from .dense import readouts as dense
from .gridded import choosing, lines, products, teleporting
from .model import jobs
from .model.routing import always
from .polynomial import (
    as_kets,
    clicks,
    elements,
    few_photons,
    fock_route,
    gates,
    ket_route,
    kets,
    kraus,
    opened,
    physical,
    series_route,
)
from .polynomial import conditioning as polynomial_conditioning
from .polynomial import densities as polynomial_densities
from .readouts import densities, fourier, overlaps, sampling, small
from .run import conditioning, drawing, gaussian_clicks, multiplexing, snapshot, windows
from .terms import conditioning as term_conditioning
from .terms import (
    counting,
    fock_basis,
    joining,
    neighbours,
    one_source,
    resampling,
    rotations,
    vacua,
)
from .terms import densities as term_densities
from .terms import sampling as term_sampling
from .terms.expansion import expanded

# Drawing an outcome.
jobs.draw_at_once.routes = {
    "table of few photons": few_photons.draw,
    "one small source": one_source.draw,
    "vacuum probabilities": gaussian_clicks.draw,
}
jobs.draw.routes = {
    "one axis at a time": choosing.draw,
    "jointly with earlier outcomes": drawing.jointly,
    "condition first": drawing.after_conditioning,
    "each history apart": drawing.history_by_history,
}
jobs.draw_value.routes = {
    "Fourier series": sampling.by_fourier_series,
    "sampled density": sampling.by_sampled_density,
    "terms": term_sampling.value,
}
jobs.draw_count.routes = {"one mode": sampling.count_of_one_mode, "terms": term_sampling.count}

# Conditioning on it.
jobs.condition.routes = {
    "one small source": one_source.condition,
    "convert to kets": as_kets.to_match_large_kets,
    "one axis at a time": choosing.condition,
    "by kind of outcome": conditioning.by_kind,
}
jobs.condition_early.routes = {"one axis at a time": choosing.condition_early}
jobs.after_values.routes = {
    "density of a pair": conditioning.density_of_a_pair,
    "Gaussian": conditioning.on_gaussian_row,
    "density alone": conditioning.density_alone,
    "Bell measurement by axes": teleporting.on_pair,
    "probe": polynomial_conditioning.on_values,
    "convert to terms": term_conditioning.to_terms,
    "nearby pairs": term_conditioning.by_nearby_pairs,
    "all terms": term_conditioning.on_all_terms,
}
jobs.after_counts.routes = {
    "probability alone": conditioning.probability_of_counts,
    "vacuum on terms": term_conditioning.on_vacuum,
    "probe": polynomial_conditioning.on_counts,
    "one mode at a time": conditioning.first_count,
}
jobs.after_clicks.routes = {
    "probability alone": conditioning.probability_of_clicks,
    "many clicks at once": term_conditioning.on_many_clicks,
    "vacuum on terms": term_conditioning.on_dark_detectors,
    "vacuum by probe": polynomial_conditioning.on_dark_detectors,
    "one click at a time": conditioning.first_click,
}
jobs.after_a_click.routes = {
    "sum over photon numbers": clicks.as_sum,
    "one Hermite series": clicks.as_one_term,
    "terms": term_conditioning.on_a_click,
    "identity minus vacuum": clicks.as_complement,
}
multiplexing.after_detection.routes = {
    "sum over photon numbers": multiplexing.as_sum,
    "terms": multiplexing.as_gaussians,
}
windows.after_window.routes = {
    "Fock basis": windows.in_the_fock_basis,
    "window as a source": windows.as_a_source,
}
jobs.after_rejection.routes = {
    "terms": term_conditioning.on_rejection,
    "Hermite series": polynomial_conditioning.on_rejection,
}
jobs.probe.routes = {"kets": ket_route.plan, "Hermite series": series_route.plan}
joining.summed_pairs.routes = {"pairs": joining.pair_by_pair, "lattice": joining.on_a_lattice}
lines.along.routes = {"convolution": lines.convolved, "banded": lines.banded}
fock_route.recount.routes = {"Fock basis": fock_route.counted}

# Non-Gaussian gates.
jobs.kerr.routes = {"sum of rotations": rotations.kerr, "kets": gates.kerr}
jobs.dephasing.routes = {"sum of rotations": rotations.dephasing, "kets": gates.dephasing}
gates.dephasing_kraus.routes = {
    "eigenvectors": gates.from_eigenvectors,
    "rotations": gates.from_rotations,
}
jobs.kraus.routes = {"kets": kraus.on_kets}
jobs.cubic.routes = {"kets": gates.cubic}

# Read-outs ask this first.
small.small_state.routes = {"moment function": small.of_circuit}

# Densities and overlaps.
snapshot.marginals.routes = {
    "slice of the joint density": snapshot.Snapshot.marginal_as_a_slice,
    "condition first": snapshot.Snapshot.marginal_of_the_state,
}
jobs.density.routes = {
    "few places": term_densities.from_few_places,
    "wavefunctions": polynomial_densities.from_wavefunctions,
    "one Hermite series": polynomial_densities.from_one_series,
    "Fourier series": densities.by_fourier_series,
    "terms": term_densities.from_terms,
}
term_densities.summed.routes = {
    "at every point": term_densities.at_every_point,
    "matrix product": term_densities.as_matrix_product,
    "stamps": term_densities.by_stamping,
    "near each peak": term_densities.near_each_peak,
}
fourier.of_source.routes = {
    "sampled terms": term_densities.transform_from_a_grid,
    "sampled polynomials": fourier.of_polynomials,
    "directly": fourier.directly,
}
kets.transform.routes = {
    "dense": dense.characteristic,
    "one frequency at a time": kets.one_by_one,
    "wavefunctions": kets.from_wavefunctions,
    "Hermite series": kets.from_a_series,
}
jobs.at_origin.routes = {
    "one axis at a time": products.at_origin,
    "independent parts": densities.part_by_part,
}
jobs.part_at_origin.routes = {
    "wavefunctions": polynomial_densities.at_origin_from_wavefunctions,
    "probe": polynomial_densities.at_origin_by_probe,
    "Fourier series": densities.at_origin_by_fourier_series,
    "all terms": term_densities.at_origin_from_all_terms,
    "neighbouring terms": neighbours.at_origin,
    "heavy terms": term_densities.at_origin_from_heavy_terms,
}
jobs.overlap.routes = {
    "dense": dense.overlap,
    "vacuum in another frame": overlaps.overlap_as_vacuum,
    "Fock basis": physical.overlap,
    "density at zero": overlaps.overlap_at_origin,
}
jobs.parity.routes = {
    "dense": dense.parity,
    "density at zero": overlaps.parity_at_origin,
}

# Photon numbers.
jobs.fock_elements.routes = {
    "dense": dense.fock_elements,
    "polynomials": elements.fock_elements,
    "terms": counting.fock_elements,
}
jobs.all_probabilities.routes = {
    "dense": dense.all_probabilities,
    "table of few photons": few_photons.all_probabilities,
    "polynomials": elements.all_probabilities,
    "terms": counting.all_probabilities,
}
fock_basis.density_matrix.routes = {
    "outer products": fock_basis.matrix_by_products,
    "recurrence": fock_basis.matrix_by_recurrence,
}
counting.diagonal.routes = {
    "outer products": fock_basis.diagonal_by_products,
    "Fourier": counting.by_transform,
    "recurrence": counting.by_recurrence,
}
jobs.total_distribution.routes = {
    "dense": dense.total_distribution,
    "polynomials": elements.total_distribution,
    "terms": counting.total_distribution,
}
jobs.count_probability.routes = {
    "dense": dense.count_probability,
    "probe": elements.count_by_probe,
    "polynomials": elements.count_from_diagonal,
    "terms": counting.count_probability,
}
jobs.click_probability.routes = {
    "table of few photons": few_photons.click_probability,
    "vacuum probabilities": vacua.click_probability,
    "terms": counting.click_probability,
}
jobs.number_product.routes = {
    "dense": dense.number_product,
    "terms": counting.number_product,
    "table of few photons": few_photons.number_product,
    "probe": elements.number_product,
}
elements.of_polynomials.routes = {
    "generating function": elements.by_generating_function,
    "Fock basis": elements.from_amplitudes,
    "position grid": elements.on_position_grid,
}
elements.with_errors.routes = {"kets": elements.from_kets, "Hermite series": elements.from_series}

# Conversions between representations. The routes named "convert to ..." above ask for them.
resampling.as_mixture.routes = {
    "lattice": resampling.on_a_lattice,
    "multiply out": always(expanded),
}
resampling.source_as_terms.routes = {
    "lattice": resampling.source_on_a_lattice,
    "by its formula": always(lambda density, limits: density.terms(limits)),
}
as_kets.to_kets.routes = {
    "recurrence": as_kets.by_recurrence,
    "fitted frame": as_kets.in_a_fitted_frame,
}
jobs.replay.routes = {"dense": always(lambda replay: replay())}
conversion.to_dense.routes = {
    "dense from frames": conversion.from_frames,
    "dense from a covariance": conversion.from_covariance,
    "dense from kets": conversion.from_kets,
}
frames.applied.routes = {
    "Gaussian ket": frames.to_vacuum,
    "recurrence": frames.by_elements,
    "generators": frames.by_generators,
}
generators.evolved.routes = {
    "eigenbasis": generators.in_eigenbasis,
    "Chebyshev series": generators.as_a_series,
}
opened.dilate.routes = {
    "as they are": opened.as_they_are,
    "source by source": opened.source_by_source,
    "condition first": conditioning.before_dilating,
    "all together": opened.all_together,
}
