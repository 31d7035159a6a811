import { refreshWhile } from "./page.js";

refreshWhile(() => true, 1);
