import { onKeys, refreshWhile, steppingKeys } from "./page.js";

onKeys(steppingKeys);
refreshWhile(() => true, 3);
