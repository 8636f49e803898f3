"""Every number that decides whether a pose is accepted, with its unit and its reason.

A voxel is the pair's: the grid that leaves about 6,000 points of the smaller station. So a station
has about 6,000 square voxels of surface, in any unit and at any density. Areas count both stations.
Numbers that only steer the search stand beside it.
"""

# What agrees, and what contradicts

# Standard deviations of the two surfaces' noise. Few points of one surface lie farther apart.
AGREEMENT = 3.0
# Voxels, as a standard deviation beside the noise. The least is for a well calibrated scanner. A
# pair gets what its residuals ask for up to the most, which covers a hand-held camera's warp.
LEAST_SLACK, MOST_SLACK = 0.015, 0.1
# Voxels that a point must lie inside empty space, beyond twice the tolerance. Edges are blurred.
CLEARANCE = 0.1
# Voxels. Parallel surfaces that are closer than this, and do not agree, are one surface doubled.
DOUBLED_WITHIN = 1.0
# Times the scan's median roughness or bend, and degrees of bend in half a voxel that any scan is
# allowed. What has more, as people and leaves do, contradicts nothing.
ROUGHEST_FLAT, MOST_BEND = 2.5, 8.0
# Cosine between a beam and its surface's normal. Mixed pixels form sheets along their beams.
LEAST_INCIDENCE = 0.1
# Voxels between points, or twice the scan's median if that is more. Sparser ones give poor planes.
MOST_SPACING = 0.5
# Scanner heights over the floor, and the weight of what is lower. Cars, chairs and doors move.
MOVABLE_HEIGHT, MOVABLE_WEIGHT = 1.4, 0.25
# Square scanner heights. So much of the foot of a pair's walls may be a door that was opened.
DOOR_AREA = 1.0

# One pose by itself

# Area against the pose, for each unit that agrees off the large planes. Like rooms have the same
# walls, so only what stands in them can make up for what differs.
MOST_AGAINST = 0.15
# Area against the pose, for each unit that agrees. Edges and stray points give a right pose this.
CHANCE = 0.001
# Voxels. Surfaces that merely cross leave an RMS distance of about a third.
MOST_RMSE = 0.25
# Share of the agreeing area that is off by more than the noise. A wrong pose lays wall on wall,
# but seldom many of them exactly. The second is for scans that warp, and needs plenty of detail.
MOST_MISFIT, MOST_MISFIT_IF_WARPED = 0.06, 0.3
# Area that is off by more than the noise, for each unit that agrees off the large planes, unless
# there is plenty of that. Two corners of one room fit nearly, and share next to nothing else.
MOST_MISFIT_FOR_DETAIL = 0.4
# Square voxels that agree off the large planes. Unrelated surfaces do not reach this.
PLENTY_OF_DETAIL = 500.0
# Share of the agreeing area that resists the weakest motion. Noise in the normals gives less.
LEAST_CONSTRAINT = 0.003
# Square voxels that agree beyond three planes, which fit between any two sites. Half of it makes
# a rival. Twice this is asked unless both scanners' places are known and the fit is tight.
LEAST_OFF_MAIN_PLANES = 120.0
# RMS distance of a tight fit, in voxels. Leaves and sparse ground agree loosely with anything.
MOST_RMSE_IF_TIGHT = 0.125

# One pose against others

# A rival is about as good unless it has this many times the contradiction, and the margin more.
# The area is in the survey's square voxels, and keeps a few stray samples from deciding.
RIVAL_FACTOR, RIVAL_MARGIN, STRAY_AREA = 2.0, 0.0003, 2.0
# Area against a rival that is excused for each unit of detail that it has more. Ghosts give this.
EXCUSED = 0.03
# Share of the agreeing area: the margin for its misfit, which few right poses reach.
MISFIT_MARGIN = 0.02
# Times the agreeing detail that outweighs a rival with under twice LEAST_OFF_MAIN_PLANES. A true
# view through a door has more than that, and is never outweighed by a like room.
OUTWEIGHING = 4.0
# Contradiction. With more than this, a pose waits until a longer search has looked for rivals.
BEYOND_DOUBT = 0.01
# Voxels RMS within which two poses are one, and how much more for each voxel between the places
# where they were measured, since a chain of links drifts.
SAME_PLACE, DRIFT = 0.5, 0.01
# Voxels RMS that ICP may move a pose and leave it the expected one: an initial pose, the files'
# own frames, and those of two scanners at one place, which agree only by a like set-up.
INITIAL_WITHIN, ALIGNED_WITHIN, COINCIDENT_WITHIN = 3.0, 1.0, 0.1
# Voxels RMS, of the larger station, by which the rough spots of an edit may miss each other.
SPOTS_WITHIN = 4.0

# The order of the walk

# Share of the stations that are linked with the next by name, and how many times the share that is
# linked with one half the survey away. With less, the names are taken to say nothing.
LEAST_WALKED, WALKED_OVER_CHANCE = 0.4, 3.0
# Steps of the walk within which any pose may be the true one, wherever the two were put.
NEAR_IN_WALK = 2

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
# Radii. A sphere may be as noisy as ROUGHEST_FLAT allows, but within these bounds.
SPHERE_NOISE = 0.025, 0.07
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
# How many matches by chance may be expected in a whole survey, and the chance that the clouds
# agree in one more direction than a floor gives.
MOST_CHANCE, WALL_BY_CHANCE = 0.01, 0.02
# Voxels RMS by which that slack may leave a station uncertain. Targets on a line leave more.
LOOSEST_ON_TARGETS = 0.15
# Targets in plain view that the other scanner did not find. One may have been taken away.
MISSED_TARGETS = 2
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
