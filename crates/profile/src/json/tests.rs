use super::*;

const SMALL: &str = r#"{
"capabilities": {"device": {"macros": [1],
  "extensions": {"VK_KHR_maintenance5": 1, "VK_KHR_maintenance99": 1, "VK_ACME_teleport": 1},
  "features": {
    "VkPhysicalDeviceFeatures": {"wideLines": true, "logicOp": false, "teleport": true},
    "VkPhysicalDeviceMaintenance5FeaturesKHR": {"maintenance5": true},
    "VkPhysicalDeviceVulkan19Features": {"teleport": true}
  },
  "properties": {
    "VkPhysicalDeviceProperties": {"deviceName": "x", "limits": {"minTexelOffset": -8, "pointSizeRange": [1, 63.5]}},
    "VkPhysicalDeviceSampleLocationsPropertiesEXT": {"maxSampleLocationGridSize": {"width": 2, "height": 4}},
    "VkPhysicalDeviceSubgroupProperties": {"supportedStages": ["VK_SHADER_STAGE_VERTEX_BIT", "VK_SHADER_STAGE_COMPUTE_BIT"]}
  },
  "formats": {"VK_FORMAT_A8_UNORM_KHR": {"VkFormatProperties": {"optimalTilingFeatures": ["VK_FORMAT_FEATURE_SAMPLED_IMAGE_BIT"]}}}
}, "unused": {"extensions": {"VK_EXT_mesh_shader": 1}}},
"profiles": {"VP_X": {"api-version": "1.2.0", "label": "Small", "capabilities": ["device"]}}
}"#;

#[test]
fn a_profile_is_read_under_old_names_and_past_new_ones() {
    let profile = parse(SMALL).unwrap();
    assert_eq!((profile.name.as_str(), profile.minor_version), ("Small", 2));
    assert!(profile.has("VK_KHR_maintenance5") && !profile.has("VK_EXT_mesh_shader"));
    assert_eq!(Vec::from_iter(profile.features.clone()), ["maintenance5", "wideLines"]);
    let expected = [
        ("maxSampleLocationGridSize.height", 4.0),
        ("maxSampleLocationGridSize.width", 2.0),
        ("minTexelOffset", -8.0),
        ("pointSizeRange[0]", 1.0),
        ("pointSizeRange[1]", 63.5),
        ("subgroupSupportedStages", 33.0),
    ];
    assert_eq!(profile.properties, expected.map(|(key, value)| (key.to_owned(), value)).into());
    assert_eq!(profile.format(vk::Format::A8_UNORM_KHR)[1], vk::FormatFeatureFlags2::SAMPLED_IMAGE);
    assert!(profile.format(vk::Format::R8_UNORM)[1].is_empty());
}

#[test]
fn a_slip_is_named_with_its_line() {
    for (right, wrong, line) in [
        ("capabilities", "capabilites", 2),
        ("extensions", "extentions", 3),
        ("VK_KHR_maintenance5", "VK_KHR_maintenence5", 3),
        ("VkPhysicalDeviceFeatures", "VkPhysicalDeviceFeature", 5),
        ("wideLines", "widelines", 5),
        ("minTexelOffset", "minTexelOfset", 10),
        ("VK_SHADER_STAGE_VERTEX_BIT", "VK_SHADER_STAGE_VERTX_BIT", 12),
        ("api-version", "api_version", 16),
    ] {
        let message = parse(&SMALL.replacen(right, wrong, 1)).unwrap_err();
        let names_all = [&format!("line {line},"), wrong, right].iter().all(|part| message.contains(part));
        assert!(names_all, "{message}");
    }
}

#[test]
fn a_malformed_profile_is_refused_with_its_cause() {
    for (text, cause) in [
        (
            SMALL.replace("true,", "\"yes\","),
            "line 5, column 51: invalid value: string \"yes\", expected true or false",
        ),
        (SMALL.replace("true,", "true"), "line 5, column 52: not JSON"),
        (SMALL.replace("[\"device\"]", "[\"devise\"]"), "\"devise\", which is not under"),
        (SMALL.replace("{\"VP_X\"", "{\"VP_Y\": {}, \"VP_X\""), "2 profiles"),
        ("{}".into(), "names no Vulkan version"),
        ("[]".into(), "line 1"),
        (String::new(), "not JSON"),
    ] {
        let message = parse(&text).unwrap_err();
        assert!(message.contains(cause), "{message}");
    }
}
