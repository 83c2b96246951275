const charts = JSON.parse(document.getElementById("charts").textContent);
const simulated = document.body.dataset.simulated === "yes";
const waiting = charts.map((chart, index) => ({ ...chart, number: index + 1 }));

function drawNext() {
  const { data, layout, number } = waiting.shift();
  if (simulated) {
    // Inside the figure, so that a saved picture carries it too.
    layout.annotations.push({
      text: "SIMULATED", xref: "paper", yref: "paper", x: 0.5, y: 0.5, showarrow: false,
      font: { size: 44, color: "rgba(90, 60, 150, 0.10)" },
    });
  }
  Plotly.newPlot(`chart-${number}`, data, layout, {
    responsive: true,
    displaylogo: false,
    modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
    toImageButtonOptions: { format: "svg", filename: `figure-${number}` },
  });
}

// One at a time, so that the page can be read meanwhile.
(function drawSoon() {
  if (waiting.length) {
    drawNext();
    setTimeout(drawSoon);
  }
})();
addEventListener("beforeprint", () => {
  while (waiting.length) drawNext();
});
