//! The members of execution sets. A set keeps, with the call that made it, the latest write to each of its places.

use vkreplay_formats::typed::Call;
use vkreplay_formats::{Call as EncodedCall, Decoder, Id, Value};

use super::tracked::Tracker;
use crate::objects::Object;
use crate::objects::state::State;
use crate::words::some_elements;

impl Tracker {
    pub(super) fn update_execution_set(&mut self, encoded: &EncodedCall<'_>, call: Call<Value<'_>>) {
        let (set, writes, places): (Id, _, Vec<u32>) = match call {
            Call::UpdateIndirectExecutionSetPipelineEXT(call) => {
                let writes = call.execution_set_writes();
                (call.indirect_execution_set(), writes.value(), writes.iter().map(|it| it.index()).collect())
            }
            Call::UpdateIndirectExecutionSetShaderEXT(call) => {
                let writes = call.execution_set_writes();
                (call.indirect_execution_set(), writes.value(), writes.iter().map(|it| it.index()).collect())
            }
            _ => return,
        };
        let (key, mut decoder) = (self.key(set), Decoder::default());
        for (nth, place) in places.into_iter().enumerate() {
            let words = some_elements(encoded.words, writes, &[nth], encoded.words.len());
            let single = EncodedCall { words: &words, ..*encoded };
            let Ok(value) = decoder.decode(&single) else { continue };
            self.clock += 1;
            let saved = self.objects.save(self.clock, (&single).into(), value);
            let Some(Object { state: State::ExecutionSet(written), calls, .. }) = self.objects.get_mut(key) else {
                return;
            };
            if let Some(earlier) = written.insert(place, saved.at) {
                calls.retain(|call| call.at != earlier);
            }
            calls.push(saved);
        }
    }
}
