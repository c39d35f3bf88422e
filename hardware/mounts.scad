// The printed parts of the stemwalk pole, in millimetres.
// x is right, y forward and z up, from the pole's foot, as in survey.json.
//
//   openscad -D 'part="upper_mount"' -o upper_mount.stl mounts.scad
//
// Everything bolts through one square tube, the spine. Its flats stop a mount from turning,
// and the bolts stop it from sliding, so the baseline is the distance between drilled holes.

part = "assembly"; // [assembly, lower_mount, upper_mount, hood, enclosure, lid, sensor_shelf, antenna_cap, pole_socket]

/* [Rig] */
baseline = 400;
upper_pitch = 30;
lower_height = 1400;   // of the lower camera's entrance pupil
reach = 80;            // from the pole's axis to both pupils
antenna_height = 2000; // of the face that the antenna screws onto

/* [Tubes] */
spine = 20;
pole_diameter = 25;
pole_length = 1250;    // from the tip of the foot
play = 0.2;            // between a tube and a printed wall
wall = 4;

/* [Camera: Module 3 Wide] */
view = [102, 67];
board_holes = [21, 12.5]; // the lower pair is level with the lens
pupil_ahead = 10;         // of the board's back
lens_ahead = 12.4;
standoff = 4;
window = [25, 1, 25];
hood_length = 18;         // from the pupil

/* [Enclosure] */
inside = [90, 48, 170];
pi_holes = [49, 58];

/* [Hidden] */
$fn = 12;
bolt = 4.2;
bolt_pitch = 24;
sleeve = spine + 2 * (play + wall);
plate_face = -pupil_ahead - standoff;
plate = [54, 5, 40];
hood_screw = 22;
shell = 2.4;
box_back = spine / 2;
box_height = lower_height + baseline / 2;
sensor_height = lower_height + baseline + 90;
spine_foot = pole_length + wall;

module box(size, from) translate(from) cube(size);
module block(size, y = 0, z = 0) box(size, [-size.x / 2, y, z - size.z / 2]);
module along_y(d, from, to, x = 0, z = 0) translate([x, from, z]) rotate([-90, 0, 0]) cylinder(d = d, h = to - from);
module along_x(d, y = 0, z = 0, length = 200) translate([0, y, z]) rotate([0, 90, 0]) cylinder(d = d, h = length, center = true);
module bore(length, z = 0) block([spine + 2 * play, spine + 2 * play, length], -spine / 2 - play, z);
module sleeve(length = 40, z = 0) block([sleeve, sleeve, length], -sleeve / 2, z);
module bolts(z = 0) for (side = [-1, 1]) along_x(bolt, 0, z + side * bolt_pitch / 2);

// The camera's frame: the origin is its entrance pupil, and it looks along y.
// It tilts about the pupil, so the pitch does not change the baseline.
module at_camera(pitch) translate([0, reach, 0]) rotate([pitch, 0, 0]) children();
module board_holes() for (x = [-1, 1], z = [0, 1]) translate([x * board_holes[0] / 2, 0, z * board_holes[1]]) children();

module camera_mount(pitch) difference() {
    union() {
        sleeve();
        hull() {
            block([12, 1, 40], sleeve / 2 - 1);
            at_camera(pitch) block([12, 1, plate.z], plate_face - plate.y, 3);
        }
        at_camera(pitch) {
            block(plate, plate_face - plate.y, 3);
            board_holes() along_y(4, plate_face - 1, -pupil_ahead);
        }
    }
    bore(100);
    bolts();
    at_camera(pitch) {
        board_holes() along_y(1.7, plate_face - plate.y - 0.5, 0); // M2 screws cut their own thread
        for (side = [-1, 1]) along_y(2.6, plate_face - plate.y - 0.5, 0, side * hood_screw);
    }
}

// What the lens sees at a distance, with 3 degrees and 2 mm to spare.
module field(y, more = 0) {
    half = [for (angle = view) y * tan(angle / 2 + 3) + 2 + more];
    block([2 * half[0], 0.01, 2 * half[1]], y);
}

// A cover for the board with a seat for the window, and a flare that keeps rain and sun off it.
module hood() {
    front = lens_ahead - pupil_ahead + 1;
    depth = front - plate_face;
    difference() {
        union() {
            block([36, depth + window.y + 1.5, plate.z], plate_face, 3);
            block([plate.x, 3, 12], plate_face);
            hull() { field(front + 1, 2); field(hood_length, 2); }
        }
        block([30, depth + 1, plate.z - 6], plate_face - 1, 3);
        block(window + [0.4, 1, 0.4], front - 1);
        hull() { field(front - 0.5); field(hood_length + 1); }
        block([20, 5, 10], plate_face - 1, 3 - plate.z / 2); // the ribbon leaves downwards
        for (side = [-1, 1]) along_y(3.2, plate_face - 1, plate_face + 4, side * hood_screw);
    }
}

// It lies on the front of the spine between the cameras. Air and cables pass through its floor.
module enclosure() difference() {
    union() {
        difference() {
            block(inside + [2 * shell, shell, 2 * shell], box_back);
            block(inside + [0, 1, 0], box_back + shell);
        }
        pi_holes() along_y(6, box_back + 1, box_back + shell + 6);
    }
    pi_holes() along_y(2.2, box_back + 1, box_back + 20);
    for (side = [-1, 1]) {
        along_y(bolt, 0, box_back + 5, 0, side * 70);
        translate([25, 0, 0]) block([20, 6, 2.5], box_back - 1, side * (inside.z / 2 - 6)); // ribbons
    }
    translate([0, box_back + 20, -inside.z / 2 - 5]) {
        for (hole = [[-24, 16], [0, 12.5], [22, 12.5]]) translate([hole[0], 0, 0]) cylinder(d = hole[1], h = 6, $fn = 24);
        for (x = [-24 : 8 : 24]) box([3, 8, 6], [x - 1.5, 12, 0]);
    }
    translate([inside.x / 2, 0, 0]) {
        along_x(16.2, box_back + 20, -62, 10, $fn = 24); // button
        along_x(8.2, box_back + 20, -38, 10, $fn = 24);  // LED holder
    }
    lid_screws(2.6);
}

module pi_holes() for (x = [-1, 1], z = [-1, 1]) translate([x * pi_holes[0] / 2, 0, 40 + z * pi_holes[1] / 2]) children();
module lid_screws(d) for (z = [-1, 1]) along_x(d, box_back + shell + inside.y - 5, z * 70);

// Its skirt goes over the enclosure's rim, so that water runs off outside.
module lid() {
    rim = box_back + shell + inside.y;
    opening = [inside.x + 2 * (shell + play), 11, inside.z + 2 * (shell + play)];
    difference() {
        block(opening + [2 * shell, shell - 1, 2 * shell], rim - 10);
        block(opening, rim - 11);
        lid_screws(3.2);
    }
}

// A level shelf behind the spine for the attitude sensor, far from the fan, the buzzer and the battery.
module sensor_shelf() difference() {
    union() {
        sleeve();
        block([40, 42, 4], -sleeve / 2 - 40, -18);
    }
    bore(100);
    bolts();
    for (x = [-1, 1], y = [-1, 1]) translate([x * 10.16, -sleeve / 2 - 22 + y * 6.35, -30]) cylinder(d = 2.2, h = 20);
}

// Its top is the antenna's seat. A 5/8-11 bolt goes in from the side and stands up through it.
module antenna_cap() difference() {
    union() {
        sleeve(44, -48);
        block([44, 44, 28], -22, -14);
    }
    bore(50, -55);
    bolts(-50);
    block([24.4, 50, 14], -14.5, -15);
    block([16.2, 50, 20], -8.1, -5);
}

module pole_socket() difference() {
    union() {
        sleeve(50, wall + 25);
        translate([0, 0, -70]) cylinder(d = max(pole_diameter + 2 * (play + wall), sleeve * sqrt(2)) + 1, h = 70 + wall + 1, $fn = 32);
    }
    bore(60, wall + 30);
    bolts(wall + 25);
    translate([0, 0, -71]) cylinder(d = pole_diameter + 2 * play, h = 71, $fn = 32);
    bolts(-35);
}

module assembly() {
    for (camera = [[lower_height, 0], [lower_height + baseline, upper_pitch]]) translate([0, 0, camera[0]]) {
        camera_mount(camera[1]);
        at_camera(camera[1]) hood();
    }
    translate([0, 0, box_height]) { enclosure(); lid(); }
    translate([0, 0, sensor_height]) sensor_shelf();
    translate([0, 0, antenna_height]) antenna_cap();
    translate([0, 0, pole_length]) pole_socket();
    %box([spine, spine, antenna_height - 30 - spine_foot], [-spine / 2, -spine / 2, spine_foot]);
    %cylinder(d = pole_diameter, h = pole_length);
}

function pair(z) = [z - spine_foot - bolt_pitch / 2, z - spine_foot + bolt_pitch / 2];
echo(spine_length = antenna_height - 30 - spine_foot);
echo(side_holes = [for (z = [spine_foot + 25, lower_height, lower_height + baseline, sensor_height, antenna_height - 50]) pair(z)]);
echo(front_holes = [box_height - spine_foot - 70, box_height - spine_foot + 70]);

if (part == "assembly") assembly();
else if (part == "lower_mount") camera_mount(0);
else if (part == "upper_mount") camera_mount(upper_pitch);
else if (part == "hood") hood();
else if (part == "enclosure") enclosure();
else if (part == "lid") lid();
else if (part == "sensor_shelf") sensor_shelf();
else if (part == "antenna_cap") antenna_cap();
else if (part == "pole_socket") pole_socket();
else assert(false, str("There is no part named ", part));
