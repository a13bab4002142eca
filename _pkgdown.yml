lang: en-GB

template:
  bootstrap: 5

reference:
  - title: Plan an experiment
    contents: [spill_plan, spill_clusters, spill_power]
  - title: Describe the experiment
    contents: [spill_study, designs, spaces, summary.spill_study, assignments, spill_example]
  - title: Estimate the effects in one call
    contents: [spillover, spillover_methods]
  - title: Choose an exposure mapping
    contents: [exposure_shapes, exposure_maps, exposure_weights, exposure_joint, exposures]
  - title: Test for spillovers and estimate their reach
    contents: [spill_reach, spill_fit, confidence_set, spill_test, spill_compare]
  - title: Estimate direct, spillover and policy effects
    contents: [spill_effect, spill_policy, spill_combine, covariances, spill_estimates]
  - title: Check the result, and assume less
    contents: [spill_check, spill_distance, spill_response, spill_exhibits]
  - title: Make tables and figures
    contents: [spill_report, spill_tables, spill_results, autoplot]
  - title: Use the paper's GMM estimator
    contents: [spill_gmm, moments, projections, spill_sieve, spill_support, spill_path, spill_split]
  - title: Set options and limits
    contents: [spillgmm-package]

articles:
  - title: Manual
    navbar: ~
    contents: [spillgmm, planning, designs, maps, effects, exhibits, method, calibration]
