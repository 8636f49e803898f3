// The 3D view. It is drawn when it is first scrolled to, since that takes a moment.
"use strict";
{
  const UNKNOWN = 255;
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("view-data").textContent);
  const boxes = [...document.querySelectorAll("#shown-stations input")];
  const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const longest = Math.max(...data.size);
  let clouds = null;

  // The rows that the section leaves. The side that faces the first camera is cut away.
  function rowsOf(cloud) {
    const axis = +byId("cut-axis").value;
    const place = byId("cut-place").value * 65535;
    const half = (0.004 * longest * 65535) / data.size[axis];
    const isKept = byId("cut-thin").checked
      ? (along) => Math.abs(along - place) < half
      : (along) => (axis === 2 ? along <= place : along >= place);
    return [...cloud.distances.keys()].filter((row) => axis < 0 || isKept(cloud.points[3 * row + axis]));
  }

  function trace(cloud, rows, marker) {
    const along = (axis) =>
      Float32Array.from(rows, (row) => (cloud.points[3 * row + axis] * data.size[axis]) / 65535);
    const points = { x: along(0), y: along(1), z: along(2), marker: { size: 1.5, ...marker } };
    return { type: "scatter3d", mode: "markers", hoverinfo: "skip", meta: cloud.number, ...points };
  }

  function traces(cloud) {
    const rows = rowsOf(cloud);
    if (byId("colouring").value === "station") return [trace(cloud, rows, { color: cloud.colour })];
    const known = rows.filter((row) => cloud.distances[row] !== UNKNOWN);
    const color = Float32Array.from(known, (row) => (cloud.distances[row] * data.farthest) / (UNKNOWN - 1));
    return [
      trace(cloud, rows.filter((row) => cloud.distances[row] === UNKNOWN), { color: "#d5d9dd" }),
      trace(cloud, known, { color, coloraxis: "coloraxis" }),
    ];
  }

  function draw() {
    clouds ??= data.stations.map((own) => ({
      ...own,
      points: new Uint16Array(bytes(own.points).buffer),
      distances: bytes(own.distances),
    }));
    const axis = (index) => ({ range: [0, data.size[index]], visible: false });
    const [x, y, z] = data.size.map((side) => (2.6 * side) / longest);
    const layout = {
      margin: { l: 0, r: 0, t: 0, b: 0 },
      showlegend: false,
      uirevision: "kept",
      scene: {
        xaxis: axis(0),
        yaxis: axis(1),
        zaxis: axis(2),
        aspectmode: "manual",
        aspectratio: { x, y, z },
        camera: { eye: { x: -0.4, y: -1.5, z: 1.5 } },
      },
      coloraxis: {
        cmin: 0,
        cmax: data.farthest,
        colorscale: [[0, "#3d8fc9"], [0.2, "#3d8fc9"], [0.45, "#e69f00"], [0.7, "#c3160c"], [1, "#c3160c"]],
        colorbar: { title: { text: "mm" }, thickness: 14, len: 0.7 },
      },
    };
    const shown = clouds.filter((_, index) => boxes[index].checked).flatMap(traces);
    const empty = { type: "scatter3d", x: [], y: [], z: [] };
    Plotly.react("view", shown.length ? shown : [empty], layout, { displayModeBar: false, responsive: true });
  }

  byId("space").addEventListener("change", draw);
  for (const button of document.querySelectorAll("#shown-stations button")) {
    button.addEventListener("click", () => {
      for (const box of boxes) box.checked = Boolean(button.dataset.checked);
      draw();
    });
  }
  new IntersectionObserver(([entry]) => entry.isIntersecting && !clouds && draw()).observe(byId("view"));
}
