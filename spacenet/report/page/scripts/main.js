"use strict";

startPanels();
startMap();
startPointer();
startComparison();
startCharts();
startClock();
startFollowing();
