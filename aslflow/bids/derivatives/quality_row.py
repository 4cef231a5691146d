"""The name and the columns of a run's quality row."""

QUALITY = "desc-qualitycontrol_cbf"
# Every row has these, in this order, even where they are n/a.
COLUMNS_OF_EVERY_RUN = {
    "mean_gm_cbf": "Mean CBF of grey matter, without arterial voxels (mL/100g/min)",
    "mean_wm_cbf": "Mean CBF of white matter, without arterial voxels (mL/100g/min)",
    "mean_brain_cbf": "Mean CBF of the mask, without CSF and arterial voxels (mL/100g/min)",
    "gm_att": "Mean transit time of grey matter (s)",
    "max_com_shift": "Largest shift of the centre of mass (voxels)",
    "mean_fd": "Mean framewise displacement (mm)",
    "n_pairs_kept": "Pairs or stored differences that were averaged",
    "qei_cbf": "Quality evaluation index, from 0 to 1",
    "spatial_cov": "Spatial coefficient of variation of grey-matter CBF",
    "flags": "Comma-separated warnings",
}
# The others appear where they were measured.
QUALITY_COLUMNS = COLUMNS_OF_EVERY_RUN | {
    "n_pairs": "Pairs or stored differences that were acquired",
    "brain_att": "Mean transit time of the brain (s)",
    "gm_tex": "Mean exchange time of grey matter (s)",
    "wm_tex": "Mean exchange time of white matter (s)",
    "brain_tex": "Mean exchange time of the brain (s)",
    "snr": "Mean CBF of the brain over the standard error of a typical voxel's",
    "negative_share": "Share of the brain's voxels whose CBF is negative",
    "spatial_cov_brain": "Spatial coefficient of variation of the brain's CBF, without the part that noise explains",
    "asymmetry": "Mean CBF of the left side less that of the right, over their mean",
    "cut_off_share": "Estimated share of the brain that lies beyond the field of view",
    "mean_left_gm_cbf": "Mean CBF of the left hemisphere's grey matter (mL/100g/min)",
    "mean_right_gm_cbf": "Mean CBF of the right hemisphere's grey matter (mL/100g/min)",
    "mean_deep_wm_cbf": "Mean CBF of the white matter that grey matter's signal does not reach (mL/100g/min)",
    "mean_pvgm_cbf": "Mean CBF of pure grey matter, corrected for partial volume (mL/100g/min)",
    "mean_pvwm_cbf": "Mean CBF of pure white matter, corrected for partial volume (mL/100g/min)",
    "mean_lesion_cbf": "Mean CBF of the lesion, which is left out of all other means (mL/100g/min)",
    "blur_x": "Blur along the image's first axis, beyond the voxel's size (FWHM, mm)",
    "blur_y": "Blur along the image's second axis, beyond the voxel's size (FWHM, mm)",
    "blur_z": "Blur along the image's third axis, beyond the voxel's size (FWHM, mm)",
    "registration_dice": "Overlap of the ASL mask with the T1w's or the template's brain",
    "distortion_shift": "Shift by distortion that 1% of the brain exceeds, before its correction (voxels)",
    "uncrushed_overestimate": "How much uncrushed data would overestimate flow in grey matter that is not arterial (%)",
    "uncrushed_overestimate_brain": "How much uncrushed data would overestimate flow in the whole mask (%)",
}
