"""The words that a stem's `flags` may hold, and what each means."""

SHORT_ARC = "short_arc"
WEAK_EDGES = "weak_edges"
CLOUD_DIAMETER = "cloud_diameter"
NO_GROUND = "no_ground"
GROUND_GUESSED = "ground_guessed"
SWELLING = "swelling"
HIDDEN = "hidden"
FORK = "fork"
IRREGULAR = "irregular"
FUSED = "fused"
DOUBLED = "doubled"
BROKEN_TOP = "broken_top"
ONE_VIEW = "one_view"

MEANINGS = {
    SHORT_ARC: "Less than a third of the girth was seen. The error is wide, or the DBH is left empty.",
    WEAK_EDGES: "The stem's edges were hard to make out in the photos, so the error is wider.",
    CLOUD_DIAMETER: "The DBH is from the photos' point cloud, as in close-ups of one trunk.",
    NO_GROUND: "No ground was seen. Measured at the cameras' height, or up from the stem's lowest point.",
    GROUND_GUESSED: "No ground was seen within a metre, so breast height rests on the ground farther off.",
    SWELLING: "A swelling or whorl lies at breast height, so the stem was measured just above it.",
    HIDDEN: "No section fits at breast height. The stem was measured at the height given, or not at all.",
    FORK: "One of the stems of a fork below breast height.",
    IRREGULAR: "The section is far from round, as at a buttress. Check it.",
    FUSED: "Two stems have grown together at breast height. If one is listed, its DBH is round both.",
    DOUBLED: "Two passes of the scanner put this stem in different places. Its DBH allows for that.",
    BROKEN_TOP: "The stem ends without a crown, in a scan that shows the canopy. Its height is a minimum.",
    ONE_VIEW: "Measured from one side only. An oval stem may read too thick or thin, so the error is wide.",
}
