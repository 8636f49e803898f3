"""The tolerances by which scans and targets are measured, each with its unit and its reason.

A voxel is the pair's: the grid that leaves about 6,000 points of the smaller station. So a station
has about 6,000 square voxels of surface, in any unit and at any density.
What the measurements are worth is in `layout/model.py`.
"""

# What agrees, and what contradicts

# Standard deviations of the two surfaces' noise. Few points of one surface lie farther apart.
AGREEMENT = 3.0
# Voxels, as a standard deviation beside the noise. The least is for a well calibrated scanner. A
# pair gets what its residuals ask for up to the most, which covers a hand-held camera's warp.
LEAST_SLACK, MOST_SLACK = 0.015, 0.1
# Voxels that a point must lie inside empty space, beyond twice the tolerance. Edges are blurred.
CLEARANCE = 0.1
# Times the scan's median roughness or bend, and degrees of bend in half a voxel that any scan is
# allowed. What has more, as people and leaves do, contradicts nothing.
ROUGHEST_FLAT, MOST_BEND = 2.5, 8.0
# Cosine between a beam and its surface's normal. Mixed pixels form sheets along their beams.
LEAST_INCIDENCE = 0.1
# Scanner heights over the floor. What is lower, as cars, chairs and doors are, may have moved.
MOVABLE_HEIGHT = 1.55
# Share of the agreeing surface that seems to resist any motion, from the noise in its normals.
BY_NOISE = 0.003

# When two poses are one

# Voxels RMS within which two poses are one, and how much more for each voxel between the places
# where they were measured, since a chain of links drifts.
SAME_PLACE, DRIFT = 0.5, 0.01
# Voxels RMS that ICP may move an initial pose, or the files' own frames, and leave it that pose.
INITIAL_WITHIN, ALIGNED_WITHIN = 3.0, 1.0
# Voxels RMS, of the larger station, by which the rough spots of an edit may miss each other.
SPOTS_WITHIN = 4.0

# Where the scanner stood

# Share of all directions that hold points. Seen from far enough, any sheet hides nothing.
LEAST_VIEW = 0.1
# Share of the points that others hide. Glass and thinning hide a few; a merged cloud hides more.
MOST_HIDDEN = 0.15
# Share of the variance of the log density that beams from one place must explain.
LEAST_DENSITY_EXPLAINED = 0.8
# Share of the view through an opening that must be the station's own scene, reflected, to count
# as a ghost. The rest may be what only the mirror shows.
LEAST_REFLECTED = 0.35
# Area of a ghost's reflection in empty space, for each unit that matches. Ghosts have ghosts.
MOST_AGAINST_REFLECTION = 0.2
# Where little matches, the view through a pane is dropped if under this share of its reflection
# lies in empty space.
MOST_UNLIKE_REFLECTION = 0.02
# Share of the way round a pane that its wall must be seen, in each of those two cases. What lies
# past the end of a wall is no ghost.
LEAST_FRAMED_IF_SURE, LEAST_FRAMED = 0.5, 0.75

# What is a target

# Points on a sphere, and in a checkerboard's window. Fewer fit too many other things.
FEWEST_ON_SPHERE, FEWEST_ON_BOARD = 25, 20
# Points inside a target or close round it, for each that is on it. A stand and mixed pixels give
# fewer; a pipe, the cap of a bollard and a dome on a ceiling give more.
MOST_OFF_TARGET = 0.25
# Radii. A sphere may be as noisy as ROUGHEST_FLAT allows, but within these bounds. A depth camera
# rounds any lump off to within a little more.
SPHERE_NOISE = 0.025, 0.05
# Radii of noise beyond which a sphere needs more points and less round it: rough ones fit clutter.
SMOOTH_SPHERE = 0.03
# The length of the mean normal of a sphere's points: 2/3 if all its face is seen, 0.8 for half of
# that, and 0.9 for a quarter. A smaller cap fits any bulge.
SMALLEST_CAP = 0.9
# Radii RMS that an ellipsoid may fit better. A head is out of round by several times this.
MOST_OUT_OF_ROUND = 0.006
# Radii: the standard deviation of a fitted radius, and how far a beam's width and its way into
# the paint may bias it.
LOOSEST_RADIUS, RADIUS_BIAS = 0.04, 0.012
# Share of the intensities' variance that the pattern explains. One dark corner reaches a third.
LEAST_LIKE_A_BOARD = 0.85
# Share of the window's points in each of the four squares.
LEAST_IN_A_SQUARE = 0.08
# Radii of the window: the noise about a board's plane, and the RMS error of its centre. A board
# whose edge runs in the gap between two lines of the scan is no use for millimetres.
ROUGHEST_BOARD, LOOSEST_BOARD = 0.07, 0.055
# Radii of the window: the widest empty circle in a large pattern, and in one that only just fills
# the window. A few lines of points can fit by chance.
WIDEST_GAP = 0.33, 0.18
# Standard deviations within which two measurements are of one thing.
SAME_TARGET = 4.0

# Targets that two stations share

# Voxels, as a standard deviation beside a target's own: what the scanner's calibration adds.
TARGET_SLACK = 0.003
# The chance that the clouds agree in one more direction than a floor gives.
WALL_BY_CHANCE = 0.02
# Voxels RMS by which that slack may leave a station uncertain. Targets on a line leave more.
LOOSEST_ON_TARGETS = 0.15
# A target's own widths, within which two sightings are of one target that may have been knocked.
SAME_SPOT = 0.7

# The adjustment

# Voxels: the first guess at the standard deviation of a list or control that states none.
UNSTATED_SIGMA = 0.004
# Radians: the first guess at a compensator's.
COMPENSATOR = 1.5e-4
# Voxels RMS. An edit that would move a station by less than this leaves it exactly where it was.
# It is a fifth of a good scanner's noise.
NEGLIGIBLE_MOVE = 0.001
# Voxels by which control may miss its target. The clouds were found to agree on this grid.
MOST_MISS = 0.25
